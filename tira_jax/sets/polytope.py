"""`Polytope`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, split
from ..checks import Numbers, is_traced
from ..interval import Interval, between
from ..layout import Layout
from ..settings import usual_promotion
from .base import AbstractSet, finite_arrays, read_center, require_single
from .polynomial import PolynomialSet
from .regions import HalfSpaces
from .simplex import best_vertices, with_slopes_of_optimum


class Polytope(AbstractSet):
    """The points `x` with `A @ x <= b`. There must be some, and they must be bounded.

    Args:
        A: of shape `(k, n)`, one half-space to a row.
        b: of shape `(k,)`.
        names: any value of a named state, such as a dict of zeros. Its entries are `A`'s columns.
    """

    A: Float[Array, "k n"]
    b: Float[Array, " k"]

    @usual_promotion()
    def __init__(self, A: Numbers, b: Numbers, *, names: PyTree = None) -> None:
        A, b = finite_arrays(A=A, b=b)
        if A.ndim != 2 or not A.size or b.shape != A.shape[:1]:
            raise ValueError(
                f"A has shape {A.shape} and b has shape {b.shape}. Give a matrix with a row for "
                "each half-space and a column for each state, and a flat b with an entry for each "
                "row."
            )
        example, self.layout = read_center(names)
        if names is not None and (not self.layout.leaves or np.shape(example) != A.shape[1:]):
            raise ValueError(
                f"names must be a dict, NamedTuple or module with {A.shape[1]} entries, one for "
                f"each column of A, but it is {names!r}."
            )
        if not is_traced(A, b):
            _require_nonempty_and_bounded(np.asarray(A, float), np.asarray(b, float), self.layout)
        self.A, self.b = jnp.asarray(A), jnp.asarray(b)
        if (
            not is_traced(box := self.as_polynomial().box)
            and not (np.isfinite(box.width) & (box.width >= 0)).all()
        ):
            raise ValueError(
                f"In {A.dtype}, the polytope cannot be told from an empty or an unbounded one. "
                "Add rows that bound each state, or turn on jax_enable_x64."
            )

    def as_polynomial(self) -> PolynomialSet:
        require_single(self.A, "A", 2)
        return _as_polynomial(self.A, self.b)


def _require_nonempty_and_bounded(A: np.ndarray, b: np.ndarray, layout: Layout) -> None:
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    # HiGHS has absolute tolerances.
    with eval_context(), jax.enable_x64(True):
        rows, columns = map(np.asarray, _units(A, b))
    A, b = A * columns * rows[:, None], b * rows

    def status(objective: np.ndarray) -> int:
        return linprog(objective, A, b, bounds=(None, None)).status

    if status(np.zeros(A.shape[1])) == 2:
        raise ValueError(
            "The polytope is empty: no point has A @ x <= b in every row. Check the signs; a "
            "lower bound x[0] >= 1 is the row -x[0] <= -1."
        )
    for state, axis in enumerate(np.eye(A.shape[1])):
        for side, objective in (("lower", axis), ("upper", -axis)):
            if status(objective) in (2, 3):
                raise ValueError(
                    f"The polytope is unbounded: {layout.name(state)} has no {side} bound. Add a "
                    "row that gives it one."
                )


@jax.jit
def _as_polynomial(A: Array, b: Array) -> PolynomialSet:
    rows, columns = _units(*lax.stop_gradient((A, b)))
    box = jax.tree.map(lambda bound: bound * columns, _box(A * columns * rows[:, None], b * rows))
    center, radius = split(box)
    region = HalfSpaces(A, b, jnp.zeros_like(b)).restricted(center, radius)
    return PolynomialSet.linear(center, jnp.diag(radius), region=region).within(box)


@jax.jit
def _units(A: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Factors for the rows and for the states that bring the entries near 1. They are powers of
    two, so scaling by them is exact."""
    both = jnp.column_stack([A, b])
    exponents, present = jnp.frexp(both)[1].astype(both.dtype), both != 0
    rows, columns = jnp.zeros_like(both[:, 0]), jnp.zeros_like(both[0])
    for _ in range(8):
        columns = -jnp.nan_to_num((exponents + rows[:, None]).mean(0, where=present))
        rows = -jnp.nan_to_num((exponents + columns).mean(1, where=present))
    # `b` itself is not scaled.
    powers = rows + columns[-1], columns[:-1] - columns[-1]
    rows, columns = (jnp.ldexp(jnp.ones_like(x), x.round().astype("int32")) for x in powers)
    return rows, columns


def _box(A: Array, b: Array) -> Interval:
    """For any multipliers `y >= 0`, `d @ x <= y @ b + (d - y @ A) @ x` on the polytope.

    Good multipliers leave only rounding in the last term. With each axis as `d`, these bounds
    say `|x| <= sizes + residuals @ |x|`, which limits `|x|` and so that term.
    """
    n, limits = A.shape[1], jnp.finfo(A.dtype)
    axes = jnp.vstack([jnp.eye(n, dtype=A.dtype), -jnp.eye(n, dtype=A.dtype)])
    vertices, y = best_vertices(A, b, axes, float(limits.max) ** 0.5)
    (rows, offsets), error = lax.stop_gradient((A, b)), summing_error(n, A.dtype)
    upper = dot(y, offsets) + error * dot(y, jnp.abs(offsets))
    residuals = jnp.abs(axes - dot(y, rows)) + error * dot(y, jnp.abs(rows))
    sizes, coupling = jnp.maximum(upper.reshape(2, n).max(0), 0), residuals.reshape(2, n, n).max(0)
    sizes += 2 * dot(coupling, sizes) + limits.tiny**0.5
    contracts = (dot(coupling, sizes) < sizes / 4).all()
    upper = jnp.where(contracts, upper + 2 * dot(residuals, sizes), jnp.inf)

    # A row with one entry bounds its state directly, and as a rule exactly.
    along = dot(axes, rows.T)
    alone = (along > 0) & ((rows != 0).sum(1) == 1)
    direct = offsets / along + jnp.where(along == 1, 0, 2 * limits.eps * jnp.abs(offsets / along))
    upper = jnp.minimum(upper, jnp.where(alone, direct, jnp.inf).min(1))
    upper = with_slopes_of_optimum(upper, A, b, axes, vertices, y)
    return between(0 - upper[n:], upper[:n])
