"""One step of an explicit Runge-Kutta method, and its adjoint.

The stages run in a loop, so the rate is compiled once and its work is never duplicated. The
adjoint is the same loop backward, and needs of each stage only the state.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, PyTree

from ...arithmetic.interval.gradients import product
from ...autodiff.adjoints import Arrays, linear_map, perturbed, picked, replaced, with_derivative
from ...autodiff.isolation import cleared, hoisted
from ...fusion import once
from ...result import first_failure
from .null_rules import third_order_rules


class Estimate(NamedTuple):
    """What an adaptive step says of itself."""

    error: Array
    first_slope: Array
    last_slope: Array


_Results = tuple[Array, Estimate | None, Array]


class Tableau(NamedTuple):
    nodes: np.ndarray
    """The time of each stage."""
    weights: np.ndarray
    """For each stage, those that give the state after it."""
    errors: np.ndarray | None
    """A row of weights for each estimate."""

    @staticmethod
    def of(solver: diffrax.AbstractSolver, adaptive: bool, wary: bool = False) -> Tableau:
        if not isinstance(solver, diffrax.AbstractERK):  # Euler's method has no tableau.
            return Tableau(np.zeros(1), np.ones((1, 1)), None)
        tableau = cast(diffrax.ButcherTableau, solver.tableau)
        # A last stage that only serves the error estimate is not needed for fixed steps.
        count = len(tableau.b_sol) - (not adaptive and tableau.b_sol[-1] == 0)
        weights = np.zeros((count, count))
        for i, row in enumerate([*tableau.a_lower[: count - 1], tableau.b_sol[:count]]):
            weights[i, : len(row)] = row
        nodes, errors = np.append(0, tableau.c)[:count], None
        if adaptive:
            errors, matrix = tableau.b_error[None], np.vstack([np.zeros(count), weights[:-1]])
            errors = (
                np.vstack([errors, third_order_rules(nodes, matrix, errors[0])]) if wary else errors
            )
        return Tableau(nodes, weights, errors)


def explicit_step(
    solver: diffrax.AbstractSolver,
    adaptive: bool,
    rate: Callable[[Array, Array], Array],
    fault: Callable[[Array, Array], Array],
    t: Array,
    h: Array,
    y: Array,
    cuts: tuple[int, ...] = (),
    wary: bool = False,
) -> _Results:
    """The change of the state, an estimate if `adaptive`, and the first `fault` of a stage.

    It is `isolated`, and the estimate has no derivative. `cuts` and `wary` are as in `Equation`.
    """
    shape, y = y.shape, y.reshape(-1, y.shape[-1]) if cuts else y
    call, fixed = hoisted(lambda t, z: rate(t, z.reshape(shape)).reshape(z.shape), t, y)
    stages = _Stages(
        call, fault, Tableau.of(solver, adaptive, wary), Tableau.of(solver, False), cuts
    )
    step = with_derivative(lambda inputs: stages.run(inputs)[0], stages.derivative)
    change, estimate, status = step([y, t, h, *fixed])
    change, estimate = jax.tree.map(lambda x: x.reshape(shape), (change, estimate))
    return change, lax.stop_gradient(estimate), status


def _weighted(weights: Array | np.ndarray, rows: Array | list[Array]) -> Array:
    return jnp.asarray(sum(weights[j] * rows[j] for j in range(len(weights))))


def _stages(tableau: Tableau, weights: np.ndarray, dtype: DTypeLike) -> tuple[np.ndarray, ...]:
    numbers = np.arange(len(weights), dtype=np.uint32)
    return numbers, tableau.nodes.astype(dtype), weights.astype(dtype)


@dataclass(frozen=True)
class _Stages:
    """Its inputs are `y`, `t`, `h`, and then the values that the rate closes over."""

    rate: Callable[[Arrays, Array, Array], Array]
    fault: Callable[[Array, Array], Array]
    tableau: Tableau
    needed: Tableau
    """The stages on which the next state depends."""
    cuts: tuple[int, ...]

    def _with_slope(self, slopes: Array, i: Array, slope: Array) -> Array:
        if not self.cuts:
            return lax.dynamic_update_index_in_dim(slopes, slope, i, 0)
        for start, stop in itertools.pairwise((0, *self.cuts, len(slope))):
            place = i, np.uint32(start), np.uint32(0)
            slopes = lax.dynamic_update_slice(slopes, slope[start:stop][None], place)
        return slopes

    def run(self, inputs: Arrays, keep: bool = False) -> tuple[_Results, Array | None]:
        """The results of the step, and if `keep` the state at each stage."""
        (y, t, h, *fixed), (nodes, weights, errors) = inputs, self.tableau

        def stage(carry: PyTree, row: Arrays) -> tuple[PyTree, Array | None]:
            (z, slopes, fault), (i, node, weight) = carry, row
            slopes = self._with_slope(slopes, i, self.rate(fixed, t + node * h, z))
            fault = first_failure(fault, self.fault(z, slopes[i]))
            # After the last stage comes the change alone, of which a sum would lose the last bits.
            after = jnp.where(i + 1 < len(nodes), y, 0) + h * _weighted(weight, slopes)
            return (after, slopes, fault), z if keep else None

        clear = jnp.zeros_like(jax.eval_shape(self.fault, y, y))
        start = (y, jnp.zeros((len(nodes), *y.shape), y.dtype), clear)
        (change, slopes, fault), states = lax.scan(
            stage, start, _stages(self.tableau, weights, y.dtype)
        )
        if errors is None:
            return (change, None, fault), states
        # With no stage at the end of the step, the path is taken to be a parabola.
        last = slopes[-1] if nodes[-1] == 1 else 2 * change / h - slopes[0]
        error, *others = (h * _weighted(row, slopes) for row in errors.astype(y.dtype))
        error = sum(map(jnp.abs, others), jnp.abs(error)) if others else error
        estimate = Estimate(once(error), slopes[0], last)
        return (change, estimate, fault), states

    def derivative(self, inputs: Arrays, tangents: Arrays) -> tuple[_Results, PyTree]:
        (change, estimate, fault), states = self.run(inputs, keep=True)
        moving = perturbed(tangents)

        def forward(residuals: Arrays, vector: Arrays) -> Arrays:
            return jax.jvp(
                lambda *values: [self.run(replaced(residuals[1:], moving, values))[0][0]],
                picked(residuals[1:], moving),
                list(vector),
            )[1]

        def backward(residuals: Arrays, vector: Arrays) -> Arrays:
            return cleared(vector, self._reverse(residuals[1:], residuals[0], moving, vector[0]))

        vector = picked(tangents, moving)
        (tangent,) = linear_map(forward, backward, [states, *inputs], vector, [change])
        still = jax.tree.map(jnp.zeros_like, estimate), np.zeros(fault.shape, jax.dtypes.float0)
        return (change, estimate, fault), (tangent, *still)

    def _reverse(self, inputs: Arrays, states: Array, moving: list[int], last: Array) -> Arrays:
        """The cotangents of the `moving` inputs, from that of the change."""
        shared, weights = [k for k in moving if k], self.needed.weights

        def stage(carry: PyTree, row: Arrays) -> tuple[PyTree, None]:
            (z, given, later, totals), (i, node, weight) = carry, row

            def change(z: Array, *values: Array) -> Array:
                _, t, h, *fixed = replaced(inputs, shared, values)
                return product(h, self.rate(fixed, t + node * h, z))

            own, *found = jax.vjp(change, z, *picked(inputs, shared))[1](given)
            later = lax.dynamic_update_index_in_dim(later, own, i, 0)
            totals = [a + b for a, b in zip(totals, found, strict=True)]
            given = _weighted(weight, [*jnp.unstack(later), last])
            # What is carried is computed once, and not again in each kernel that reads it.
            return (states[jnp.maximum(i, 1) - 1], given, later, totals), None

        # A stage's slope enters the later stages and the change, and `y` enters every stage.
        uses = np.block([[np.ones(len(weights)), 0], [np.zeros((len(weights), 1)), weights.T]])
        later = jnp.zeros((len(weights), *last.shape), last.dtype)
        start = (
            states[len(weights) - 1],
            float(uses[-1, -1]) * last,
            later,
            [jnp.zeros_like(inputs[k]) for k in shared],
        )
        rows = _stages(self.needed, uses[:-1], last.dtype)
        (_, first, _, totals), _ = lax.scan(stage, start, rows, reverse=True)
        return picked(replaced(inputs, [0, *shared], [first, *totals]), moving)
