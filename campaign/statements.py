"""Families in which the user states something that is true: a domain, or bounds on the slopes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .terms import Writer

if TYPE_CHECKING:
    from .structures import Structure
    from .systems import System

_SLOPES = {"sin": (-1, 1), "abs": (-1, 1), "tanh": (0, 1), "relu": (0, 1), "arctan": (0, 1)}
"""The least and the greatest slope of each function, anywhere."""


def write_domain(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    """On a face of the box from `low` to `high`, the flow is along the face or inward."""
    s.discrete = s.turn % 4 == 3
    s.shapes |= dict.fromkeys(("low", "high", "inflow", "outflow"), (s.n,))
    flow = "(x - low) * (high - x) * y + inflow * (high - x) - outflow * (x - low)"
    s.rate.append(f"y = {'clip(y, low, high)' if s.discrete else flow}")


def fill_domain(s: Structure, system: System, rng: np.random.Generator) -> None:
    k = system.coefficients
    # The initial box often touches a face, so that the domain has something to cut off.
    k["low"], k["high"] = system.x0 + [[-1], [1]] * rng.choice([0, 0.1, 1, 1], (2, s.n))
    for name in ("inflow", "outflow"):
        k[name] = np.abs(k[name]) * rng.choice([0, 1], s.n)


def write_given_bounds(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    """A linear part, and one function with known slopes of two linear combinations."""
    s.m, s.discrete = max(s.m, 1), s.turn % 4 == 0
    s.shapes |= {"A": (s.n, s.n), "B": (s.n, s.m), "C": (s.n, 2), "D": (2, s.n), "E": (2, s.m)}
    s.shapes |= {"Jx": (2, s.n, s.n), "Jp": (2, s.n, s.m)}
    s.rate = [
        f"h = {rng.choice(list(_SLOPES))}(dot(D, x) + dot(E, p))",
        "y = dot(A, x) + dot(B, p) + dot(C, h)",
    ]


def fill_given_bounds(s: Structure, system: System, rng: np.random.Generator) -> None:
    k = system.coefficients
    k["C"] *= rng.choice([0, 0.05, 0.3, 1])
    for name in "ABCDE":
        # On this lattice the bounds below are exact in any dtype.
        k[name] = np.round(256 * k[name]) / 256
    (slopes,) = (ends for name, ends in _SLOPES.items() if s.rate[0].startswith(f"h = {name}("))
    for name, linear, inner in (("Jx", "A", "D"), ("Jp", "B", "E")):
        ends = np.einsum("e,ik,kj->eikj", slopes, k["C"], k[inner])
        k[name] = k[linear] + np.stack([ends.min(0).sum(1), ends.max(0).sum(1)])
