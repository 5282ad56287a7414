"""A problem's variables and inputs, as a `Cell` meets them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.affine.form import combined, total
from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor.model import split
from ..autodiff.isolation import by_lane
from ..autodiff.rows import largest_row
from ..interval import lift
from ..problem import Problem
from ..program.analysis.features import is_curved
from ..program.analysis.layers import hidden_layers
from ..sets.cells import Cell, diagonal
from .probes import may_leave_domain

_MOST_CURVED = 4
"""With more variables, their products would take most of the time."""
_PROBED = 0.9
"""How far out `f` is tried for its domain. The very edge of an enclosure is not reachable."""


def variable_count(problem: Problem) -> int:
    """A cell has one for each initial state, and then one for each constant input."""
    return len(problem.x0) + problem.constant_input * len(problem.p)


def order_for(problem: Problem) -> int:
    """That of a cell, unless the user gives one."""
    programs = [f.program for f in (problem.dynamics, problem.jump) if f is not None]
    curved = any(is_curved(f, frozenset(f.inputs[1:3])) for f in programs)
    network = any(hidden_layers(f, f.inputs[1:3]) for f in programs)
    return 2 if curved and not network and variable_count(problem) <= _MOST_CURVED else 1


class Inputs(NamedTuple):
    """Each has the cell's lanes.

    Attributes:
        generators: for each variable, how far it moves each input.
        varying: the radii of inputs that vary in time, and otherwise zeros.
    """

    center: Array
    generators: Array
    varying: Array

    @staticmethod
    def of(problem: Problem, cell: Cell) -> Inputs:
        m, count, lanes = len(problem.p), len(cell.linear), cell.axes.shape[1:]

        def in_lanes(x: Array) -> Array:
            return jnp.broadcast_to(x[(..., *[None] * (1 + len(lanes) - x.ndim))], (m, *lanes))

        center, radius = split(normal(by_lane(jax.tree.map(in_lanes, problem.p))))
        own = np.eye(count, m, m - count, bool) & problem.constant_input
        varying = jnp.zeros_like(radius) if problem.constant_input else radius
        return Inputs(center, diagonal(radius, own), varying)

    def effect(self, slopes: Array) -> Array:
        """For each variable: what it adds, through the constant inputs, to `f` with such slopes."""
        if not len(slopes):
            return jnp.zeros((len(self.generators), *slopes.shape[1:]), slopes.dtype)
        return combined(self.generators, slopes)

    def spread(self, slopes: Array) -> Array:
        """A bound on what the inputs that vary add."""
        return total(jnp.abs(slopes) * self.varying[:, None], self.center.ndim > 1)

    def leave_domain(self, problem: Problem, t: Array, center: Array, cell: Cell) -> Array:
        """Whether `f` is undefined at points of the set, two for each state. See `probes.py`."""
        if not may_leave_domain(problem.dynamics):
            return jnp.zeros(center.shape[1:], bool)
        whole = problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1).frozen()
        t, center, linear, inputs = lax.stop_gradient((t, center, cell.linear, self))
        corners = jnp.where(jnp.swapaxes(linear, 0, 1) < 0, -_PROBED, _PROBED).astype(linear.dtype)
        sides = np.repeat([_PROBED, -_PROBED], len(corners)).astype(linear.dtype)
        corners = jnp.concatenate([corners, -corners])

        def undefined(x: Array, p: Array) -> Array:
            rates = whole.dynamics.at(p)(t, whole.confine(lift(x)).lower)
            return largest_row(jnp.isnan(rates)) & ~largest_row(~jnp.isfinite(x))

        x, p = (
            center + combined(corners, linear),
            inputs.center + combined(corners, inputs.generators),
        )
        p += inputs.varying * sides.reshape(-1, *[1] * center.ndim)
        return largest_row(jax.vmap(undefined)(x, p))
