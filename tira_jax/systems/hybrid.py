"""`HybridSystem` and `Transition`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from ..checks import positive_integer
from .system import AbstractPlainSystem, AbstractSystem

_Function = Callable[..., PyTree]


class Transition(eqx.Module):
    """A change of mode, taken when `guard(t, x, p, *args)` rises through zero.

    That is, when it goes from at most zero to above zero, as for a diffrax event with
    `direction=True`. A guard that is positive when its mode is entered does not fire until it has
    come back to zero.

    Attributes:
        source: the name of the mode that it leaves.
        target: that of the mode that it enters, which may be the same.
        guard: a JAX function that returns one number.
        reset: a function like the guard that returns the state afterwards. By default it stays.
        may: another like the guard. The transition can also be taken, earlier, at any time at
            which this is at least zero.
    """

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    guard: _Function
    reset: _Function | None = eqx.field(default=None, kw_only=True)
    may: _Function | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("guard", "reset", "may"):
            function = getattr(self, name)
            if not (callable(function) or (function is None and name != "guard")):
                raise TypeError(
                    f"The {name} of {self.label} must be a function (t, x, p), not {function!r}."
                )

    @property
    def label(self) -> str:
        return f"the transition from {self.source!r} to {self.target!r}"


class HybridSystem(AbstractSystem):
    """Differential equations between which the state, and the time, cause it to switch.

    If two guards fire together, either transition may be the one that is taken, and a box holds
    the runs of both. At the instant of a transition it holds the states before and after.

    Args:
        modes: by name, a function `f(t, x, p, *args)`, a `ContinuousSystem` or a `LinearSystem`.
            They share the state and the input.
        transitions: the `Transition`s.
        start: the name of the mode at `t0`.
        constant_input: as for `ContinuousSystem`.
        max_transitions: the most on one run. A box that needs more fails as `MAX_TRANSITIONS`.
    """

    names: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    fields: tuple[_Function, ...] = eqx.field(kw_only=True)
    transitions: tuple[Transition, ...] = eqx.field(kw_only=True)
    start: str = eqx.field(static=True, kw_only=True)
    max_transitions: int = eqx.field(static=True, kw_only=True)
    discrete: ClassVar[bool] = False

    def __init__(
        self,
        modes: Mapping[str, _Function | AbstractSystem],
        transitions: Sequence[Transition],
        *,
        start: str,
        constant_input: bool = False,
        max_transitions: int = 1000,
    ) -> None:
        if not isinstance(modes, Mapping) or not modes:
            raise TypeError(f"modes must be a dict of functions f(t, x, p) by name, not {modes!r}.")
        if not isinstance(transitions, list | tuple) or not all(
            isinstance(x, Transition) for x in transitions
        ):
            raise TypeError(
                "transitions must be a list of Transition(source, target, guard), not "
                f"{transitions!r}."
            )
        used = [(start, "start")]
        used += [(name, x.label) for x in transitions for name in (x.source, x.target)]
        for name, user in used:
            if name not in list(modes):
                known = ", ".join(map(repr, modes))
                raise ValueError(
                    f"There is no mode {name!r}, which {user} names. There are {known}."
                )
        self.names, self.fields = tuple(modes), tuple(map(_field, modes, modes.values()))
        self.transitions, self.start = tuple(transitions), start
        self.max_transitions = positive_integer(max_transitions, "max_transitions")
        self.f, self.constant_input = self.fields[self.names.index(start)], constant_input
        self.domain = self.jacobian_bounds = None

    @property
    def modes(self) -> dict[str, _Function]:
        return dict(zip(self.names, self.fields, strict=True))

    @property
    def switches(self) -> bool:
        return True


def _field(name: str, mode: _Function | AbstractSystem) -> _Function:
    if not isinstance(mode, AbstractSystem) and callable(mode):
        return mode
    plain = isinstance(mode, AbstractPlainSystem) and not mode.discrete and mode.domain is None
    if plain and isinstance(mode, AbstractSystem) and getattr(mode, "entries", None) is None:
        return mode.f
    raise TypeError(
        f"The mode {name!r} must be a function f(t, x, p), or a system in continuous time with no "
        f"switches, domain or uncertain entries. It is a {type(mode).__name__}."
    )
