"""`Always` and `Eventually`: what is asked of every run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..checks import Numbers
from ..interval import Interval
from .outputs import Observer

Margins = Observer | Mapping[str, Observer]


@dataclass(frozen=True, eq=False)
class Always:
    """`margin(t, x) >= 0` at every time of a window.

    Args:
        margin: a JAX function. If it returns several numbers, all must be at least 0. For a
            hybrid system it may be a dict of them by mode; nothing is asked in a mode left out.
        during: two times. By default, the whole horizon.
    """

    margin: Margins
    during: Numbers | Interval | None = None


@dataclass(frozen=True, eq=False)
class Eventually:
    """`margin(t, x) >= 0` at some time of a window. Each run may have its own.

    Args:
        margin: as for `Always`. All its numbers must be at least 0 at once. A dict by mode is not
            met in a mode left out.
        during: as for `Always`.
    """

    margin: Margins
    during: Numbers | Interval | None = None


Part = Always | Eventually


def read_parts(
    margin: Margins | None, during: Numbers | Interval | None, spec: Part | Sequence[Part] | None
) -> tuple[Part, ...]:
    """From a job's arguments."""
    if spec is None and margin is None:
        raise TypeError(
            "Say what must hold: margin=lambda t, x: ..., or spec=[Always(...), Eventually(...)]."
        )
    if spec is None and margin is not None:
        if isinstance(margin, Part | list | tuple) and not callable(margin):
            raise TypeError(
                "margin must be one function margin(t, x). Pass Always, Eventually or a list of "
                "them as spec=."
            )
        return (Always(margin, during),)
    if margin is not None or during is not None:
        raise TypeError(
            f"Both spec and {'during' if margin is None else 'margin'} were given. Pass only spec, "
            "with Always(margin, during) as one of its parts."
        )
    parts = tuple(spec) if isinstance(spec, list | tuple) else (spec,)
    if not parts:
        raise ValueError("spec is empty. List at least one Always(...) or Eventually(...).")
    for part in parts:
        if not isinstance(part, Part):
            raise TypeError(
                f"spec holds {part!r}. Wrap each margin in Always(...) or Eventually(...)."
            )
    return parts  # pyright: ignore[reportReturnType]
