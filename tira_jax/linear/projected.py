"""A large system as the small ones of `krylov`, in a form that compiled code can take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal, summing_error
from ..arithmetic.taylor.model import split
from ..checks import is_traced
from ..limits import require_memory
from ..problem import Problem
from ..sets.polynomial import PolynomialSet
from . import krylov
from .exponentials import Enclosed, raised
from .sparse import Sparse, sparse_matrix
from .start import Start

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Projected:
    """Floats are kept as pairs of integers, since JAX would round them to float32 on the way in.

    Attributes:
        each: the arrays of the projections, stacked, and each output's enclosed constant term.
        shared: the scales, the reference state, the norms of the columns of `[B c]`, and the rate.
        kept: the states that may differ from the reference at no loss.
        proved: whether the rate is that of the logarithmic norm, and not an estimate.
        levels: enough rungs for the horizon.
    """

    each: tuple[Array, ...]
    shared: tuple[Array, ...]
    kept: Array | np.ndarray
    order: float = field(metadata={"static": True})
    proved: bool = field(metadata={"static": True})
    levels: int = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.each[0].shape[1]

    def map(self, problem: Problem, solve: Callable[[Enclosed, Enclosed, Start, Array], T]) -> T:
        """For each direction: a function of its matrix, row of `z`, start and number."""
        each, (scales, reference, forcing, rate) = jax.tree.map(_floats, (self.each, self.shared))
        x0, horizon = normal(problem.x0), problem.t1 - problem.t0
        inputs = jnp.append(jnp.maximum(-problem.p.lower, problem.p.upper), 1)
        largest = jnp.maximum(-x0.lower, x0.upper) / scales
        norm = jnp.linalg.norm(largest, self.order) + horizon * (forcing @ inputs)
        bound = lax.stop_gradient(raised(norm * jnp.exp(rate * horizon) * (1 + 1e-9), scales))
        away = jnp.maximum(reference - x0.lower, x0.upper - reference) / scales
        # No entry of the basis is above 1.
        outside = lax.stop_gradient(raised(away.at[self.kept].set(0).sum(), scales))
        center, radius = split(x0[self.kept])
        moved, radius = (x / scales[self.kept] for x in (center - reference[self.kept], radius))

        def one(arrays: tuple[Array, ...]) -> T:
            rows, radii, residuals, basis, at_reference, error, direction, offset, number = arrays
            if (initial := problem.initial) is None:
                parts = (at_reference + basis @ moved)[:, None], basis * radius
                states = PolynomialSet.linear(parts[0][:, 0], basis[:, :0])
                terms = jnp.abs(moved) + radius
            else:
                own = [x / scales[:, None] for x in (initial.polynomial, initial.generators)]
                parts, states = [basis @ x for x in own], initial
                terms = jnp.abs(jnp.hstack(own)).sum(1)
            error += summing_error(len(terms) + 4, error.dtype) * (
                jnp.abs(basis) @ terms + jnp.abs(at_reference)
            )
            generators = jnp.hstack(
                [parts[1], jnp.diag(lax.stop_gradient(raised(error + 2 * outside, terms)))]
            )
            states = replace(states, polynomial=parts[0], generators=generators, limits=None)
            box = states.bounds(states.polynomial, generators)
            start = Start.of(
                box,
                problem.p,
                states.within(box),
                problem.constant_input or problem.signal is not None,
            )

            size, width = rows.shape
            kept = jnp.eye(width - size, width, size, rows.dtype) * problem.discrete
            radii = jnp.pad(radii.at[:, -1].add(residuals * bound), ((0, width - size), (size, 0)))
            row = jnp.zeros((1, width), rows.dtype)
            row = Enclosed(
                row.at[0, 0].set(direction[0]).at[0, -1].set(offset[0]),
                row.at[0, -1].set(direction[1] * bound + offset[1]),
            )
            return solve(Enclosed(jnp.vstack([rows, kept]), radii * (1 + 1e-9)), row, start, number)

        return lax.map(one, (*each, jnp.arange(len(each[0]))))


def projected(problem: Problem, most: int) -> Projected | None:
    """For a problem whose output is affine. None if about `most` states are not enough."""
    f, output, horizon = problem.dynamics, problem.query.output, float(problem.t1 - problem.t0)
    assert output is not None
    directions = sparse_matrix(output.program, 1, output.parameters)
    system = krylov.scaled(sparse_matrix(f.program, 2, f.parameters), problem.discrete, horizon)
    reference, kept = np.zeros(f.n), np.arange(f.n, dtype=np.int32)
    if not (problem.tiled or problem.initial or is_traced(problem.x0)):
        lower, upper = (np.asarray(x, float) for x in (problem.x0.lower, problem.x0.upper))
        # With the first state, at least one is kept.
        kept = kept[(lower < upper) | (kept == 0)]
        reference = np.nan_to_num(lower, posinf=0, neginf=0)
        reference[kept] = 0
    found: list[krylov.Projection] = []
    for k in range(output.size):
        row = Sparse(*(part[[k]] for part in directions))
        needed = 24 * output.size * len(kept) * max([64, *(len(x.rows) for x in found)])
        require_memory(needed, "The projections", "Ask for fewer outputs at a time")
        found.append(krylov.project(system, row, reference, kept, horizon, problem.discrete, most))
        if np.isinf(found[-1].growth):
            return None
    size, growth = max(len(x.rows) for x in found), max(x.growth for x in found)
    found, proved = [x.padded(size) for x in found], krylov.is_provable(system, growth, horizon)
    # Without a proof, the states are taken to grow as the small systems do.
    rate = system.rate if proved else np.log(1e3 * growth) / horizon
    columns = abs(system.inputs.center) + system.inputs.radius
    norms = [np.linalg.norm(row.data, system.order) if row.nnz else 0 for row in columns]
    offsets = np.hstack([part[:, [-1]].toarray() for part in directions])
    each = *map(np.stack, list(zip(*found, strict=True))[:-1]), offsets
    shared = system.scales, reference, np.array(norms, float), np.array(rate, float)
    speed = (
        1 if problem.discrete else 64 * max(np.abs(x.rows[:, :size]).sum(1).max() for x in found)
    )
    levels = 4 * -(-max(int(np.frexp(speed * horizon)[1]) - 3, 11) // 4)
    each, shared = jax.tree.map(_bits, (each, shared))
    return Projected(each, shared, kept, system.order, proved, levels)


def _bits(floats: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(floats[..., None]).view(np.uint32)


def _floats(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
