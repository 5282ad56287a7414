"""A hybrid system as three programs. Their state `y` is `x` and then the time.

Runs that take a transition at different times are carried together, so each has its own clock.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..checks import accepts
from ..fields import scalar_programs
from ..fields.dynamics import Dynamics
from ..layout import Layouts, ShapeError
from ..program.build import EXACT, is_float, number
from ..program.graph import Node, Program, ancestors
from ..program.reading.tracing import trace
from .calls import call_dynamics
from .hybrid import HybridSystem
from .reading import as_parameters

_Table = tuple[tuple[bool, ...], ...]
_JUMPS = frozenset("sign floor ceil round mod rem floor_divide truncated_divide atan2".split())


class Relations(NamedTuple):
    """What the programs show exactly, and rounded arithmetic cannot. Each has a row by transition.

    Attributes:
        keeps: whether its reset leaves the whole state as it is.
        inherits: for each guard, the ones that have its value, which that reset does not change.
        zeroes: the guards that are exactly zero after its own has fired.
        exact: whether the sign of its guard is not subject to rounding.
        sole: if its guard is continuous and reads one entry of `y` alone, that entry; or else -1.
    """

    keeps: tuple[bool, ...]
    inherits: tuple[_Table, ...]
    zeroes: _Table
    exact: tuple[bool, ...]
    sole: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Automaton:
    """Each program takes an unused time, `y`, the inputs, and its parameters.

    Attributes:
        flow: the rate of `y`. Its first parameter picks the mode.
        guards: each transition's guard, and then each one's `may`, which is -1 if it has none.
        resets: for each transition in turn, `y` afterwards.
        early: the transitions that have a `may`. For each, simulations get a further entry of `p`:
            the time from which they take it as soon as they may.
    """

    flow: Dynamics
    guards: Dynamics
    resets: Dynamics
    names: tuple[str, ...] = field(metadata={"static": True})
    start: int = field(metadata={"static": True})
    sources: tuple[int, ...] = field(metadata={"static": True})
    targets: tuple[int, ...] = field(metadata={"static": True})
    early: tuple[int, ...] = field(metadata={"static": True})
    most: int = field(metadata={"static": True})
    relations: Relations = field(metadata={"static": True})

    @property
    def functions(self) -> tuple[Dynamics, Dynamics, Dynamics]:
        return self.flow, self.guards, self.resets

    def with_each(self, change: Callable[[Dynamics], Dynamics]) -> Automaton:
        flow, guards, resets = map(change, self.functions)
        return replace(self, flow=flow, guards=guards, resets=resets)

    def in_modes(self, active: Bool[Array | np.ndarray, " modes"]) -> Dynamics:
        """The flow in one mode. For several, its enclosure with rounding holds that of each."""
        numpy = np if isinstance(active, np.ndarray) else jnp
        flags = numpy.where(active, numpy.where(numpy.cumsum(active) == 1, 1, 0), -1)
        flags = flags.astype(self.flow.parameters[0].dtype)
        return replace(self.flow, parameters=[flags, *self.flow.parameters[1:]])


def read_automaton(
    system: HybridSystem, n: int, m: int, dtype: np.dtype, layouts: Layouts, args: PyTree
) -> Automaton:
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (n + 1,), (m,))]

    def read(call: Callable[..., Array], *more: PyTree) -> Dynamics:
        program, inputs, _ = trace(partial(call, layouts), (*shapes, *more, tuple(args)), system)
        return Dynamics(program, as_parameters(inputs[3:]))

    flow, guards = read(_flow, np.zeros(len(system.names), dtype)), read(_guards)
    resets, transitions = read(_resets), system.transitions
    sources, targets = (
        tuple(system.names.index(getattr(x, end)) for x in transitions) or (0,)
        for end in ("source", "target")
    )
    early = tuple(k for k, x in enumerate(transitions) if x.may is not None)
    return Automaton(
        flow, guards, resets, system.names, system.names.index(system.start), sources, targets,
        early, system.max_transitions,
        _relations(guards.program, resets.program, system.constant_input),
    )  # fmt: skip


def _flow(layouts: Layouts, data: PyTree, system: HybridSystem) -> Array:
    _, y, p, flags, args = data
    rates = [
        call_dynamics(f"the mode {name!r}", layouts, (y[-1], y[:-1], p, args), f)
        for name, f in system.modes.items()
    ]
    rate = rates[0]
    for k, own in enumerate(rates[1:], 1):
        # A rounded product is never exactly zero, so a flag of 0 leaves the choice undecided.
        rate = jnp.where(3 * flags[k] > 0, own, rate)
    return jnp.append(rate, jnp.ones(1, y.dtype))


def _guards(layouts: Layouts, data: PyTree, system: HybridSystem) -> Array:
    _, y, p, args = data

    def value(name: str, label: str, function: Callable[..., PyTree] | None) -> Array:
        if function is None:
            return -jnp.ones((), y.dtype)
        if not accepts(function, 3 + len(args)):
            raise TypeError(
                f"The {name} of {label} must take (t, x, p{', *args' * bool(args)}), even if it "
                "does not use them all."
            )
        found = jnp.asarray(function(y[-1], layouts.x.unpack(y[:-1]), layouts.p.unpack(p), *args))
        if found.size != 1:
            raise ShapeError(
                f"The {name} of {label} returned shape {found.shape}, and not a scalar. Return "
                "one number; for several surfaces, write a transition for each."
            )
        if found.dtype == bool or jnp.iscomplexobj(found):
            raise TypeError(
                f"The {name} of {label} must return a number that rises through zero, not a "
                f"{found.dtype}. For x[0] >= 2, return x[0] - 2."
            )
        return found.reshape(()).astype(y.dtype)

    pairs = [(name, x) for name in ("guard", "may") for x in system.transitions]
    # A system with no transition gets one that is never taken.
    values = [value(name, x.label, getattr(x, name)) for name, x in pairs]
    return jnp.stack(values or [value("", "", None)] * 2)


def _resets(layouts: Layouts, data: PyTree, system: HybridSystem) -> Array:
    _, y, p, args = data
    given = y[-1], y[:-1], p, args
    states = [
        jnp.append(call_dynamics(f"the reset of {x.label}", layouts, given, x.reset), y[-1])
        if x.reset
        else y
        for x in system.transitions
    ]
    return jnp.concatenate(states or [y])


@lru_cache(maxsize=256)
def _relations(guards: Program, resets: Program, constant_input: bool) -> Relations:
    size, count = guards.inputs[1].size, guards.outputs[0].size // 2
    scalar, after = map(scalar_programs.strict_values, (guards, resets))
    kept = np.zeros((count, size), bool)
    if after is not None:
        pairs = zip(after.outputs, after.inputs[1 : 1 + size] * count, strict=True)
        kept = np.reshape([new is old for new, old in pairs], (count, size))
    else:
        kept[:] = count == 1 and resets.outputs[0] is resets.inputs[1]
    same, opposite = np.eye(count, dtype=bool), np.zeros((count, count), bool)
    reads, steady, exact = np.ones((count, size), bool), np.zeros(count, bool), [False] * count
    if scalar is not None:
        nodes, inputs = (
            scalar.outputs[:count],
            scalar.inputs[1 + size : 1 + size + guards.inputs[2].size],
        )
        used, terms = [set(ancestors([node])) for node in nodes], list(map(_terms, nodes))
        reads = np.array([[x in own for x in scalar.inputs[1 : 1 + size]] for own in used])
        same = np.array([[a == b for a in terms] for b in terms])
        opposite = np.array([[a == {k: -v for k, v in b.items()} for a in terms] for b in terms])
        steady = np.array(
            [_is_continuous(own) and (constant_input or own.isdisjoint(inputs)) for own in used]
        )
        exact = [_has_exact_sign(node) for node in nodes]
    unchanged = ~(reads & ~kept[:, None]).any(2) & steady
    inherits, zeroes = unchanged[:, :, None] & same, unchanged & (same | opposite) & steady[:, None]
    sole = np.where(steady & (reads.sum(1) == 1), reads.argmax(1), -1)
    return Relations(
        *(_nested(x.tolist()) for x in (kept.all(1), inherits, zeroes, np.array(exact), sole))
    )


def _nested(rows: PyTree) -> PyTree:
    return tuple(map(_nested, rows)) if isinstance(rows, list) else rows


def _terms(node: Node) -> dict[Node | float, int]:
    """A sum as the weight of each term."""
    if (value := number(node)) is not None and abs(value) < np.inf:
        # Two numbers are kept apart, since their sum may be rounded.
        return {} if not value else {abs(value): 1 if value > 0 else -1}
    if node.op not in ("add", "sub", "neg"):
        return {node: 1}
    total: Counter[Node | float] = Counter()
    for k, arg in enumerate(node.args):
        (total.update if node.op == "add" or (node.op, k) == ("sub", 0) else total.subtract)(
            _terms(arg)
        )
    return {term: weight for term, weight in total.items() if weight}


def _is_continuous(nodes: Sequence[Node] | set[Node]) -> bool:
    return all(node.op not in _JUMPS and (is_float(node) or not node.args) for node in nodes)


def _has_exact_sign(node: Node) -> bool:
    """Rounding keeps the sign of one sum."""
    parts = node.args if node.op in ("add", "sub") else [node]
    return all(x.op in EXACT or not x.args for x in ancestors(parts))
