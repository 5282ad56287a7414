"""`LinearSystem`."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import sparse

from ..checks import is_traced
from ..interval import Interval, between, real_array
from ..layout import ShapeError
from ..program.reading.sparse import from_the_start, product
from .system import AbstractPlainSystem

_DENSE_UP_TO = 64 * 64
"""Entries. A sparse matrix of that size is quicker as a dense one."""


class _Entries(NamedTuple):
    """Those of a sparse matrix."""

    values: Any
    rows: Any
    columns: Any


class _Matrix(eqx.Module):
    """The exact entries, dense or sparse, and the places of those that are uncertain.

    In float32, `rest` is what rounding takes off the values: the rows of a diffusion sum to zero
    only in those digits. A proof in float64 gets them back.
    """

    exact: Any
    places: tuple[np.ndarray, np.ndarray] | None
    shape: tuple[int, int] = eqx.field(static=True)
    rest: Any = None

    @property
    def uncertain(self) -> int:
        return 0 if self.places is None else len(self.places[0])

    def times(self, x: Array, entries: Array) -> Array:
        own = self.exact
        values = own.values if isinstance(own, _Entries) else own
        values = values if self.rest is None else jnp.add(values, self.rest)
        if isinstance(own, _Entries):
            return product(values, own.rows, own.columns, self.shape[0], x)
        rate = values @ x
        return rate if self.places is None else rate + product(entries, *self.places, len(own), x)


class _Rates(eqx.Module):
    """`A x + B p`. The uncertain entries follow the inputs in `p`. A control is added to those."""

    A: _Matrix
    B: _Matrix

    def __call__(self, t: Array, x: Array, p: Array, u: Array | None = None) -> Array:
        (n, m), count = self.B.shape, self.A.uncertain + self.B.uncertain
        p, entries = (p[:m], p[m:]) if count else (p, p[:0])
        if u is not None:
            p = jnp.ravel(u) + p if len(p) else jnp.ravel(u)
        if x.shape != (n,) or p.shape != (m,):
            raise ShapeError(
                f"A and B are for {n} states and {m} inputs, but there are {x.size} and {p.size}."
            )
        rate = self.A.times(x, entries[: self.A.uncertain])
        return rate + self.B.times(p, entries[self.A.uncertain :]) if m else rate


class StateSpaceOutput(NamedTuple):
    """`C x + D p`."""

    C: Any
    D: Any


class LinearSystem(AbstractPlainSystem):
    """The system `x' = A x + B p`, or in discrete time `x+ = A x + B p`.

    A plain `f` that is affine gets the same treatment. As the plant of a `ClosedLoop`, it takes the
    control through `B`, and any `p` is added to that.

    Args:
        A: a square matrix: dense, of `scipy.sparse`, a `BCOO`, or an `Interval`. An entry of an
            `Interval` may be anywhere between its bounds. Such entries count as further inputs,
            after those of `p`: they may vary in time unless `constant_input` is set.
        B: likewise, with a column for each input. A vector is one column.
        constant_input: whether `p` is constant in time.
        discrete: whether time is discrete. It then counts steps.
        domain: as for `ContinuousSystem`.
    """

    discrete: bool = eqx.field(static=True, default=False, kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    entries: Interval | None = eqx.field(default=None, kw_only=True)
    output: StateSpaceOutput | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        A: Any,
        B: Any = None,
        *,
        constant_input: bool = False,
        discrete: bool = False,
        domain: PyTree[Interval] | None = None,
    ) -> None:
        a, doubt = _read(A, "A")
        if (n := a.shape[0]) != a.shape[1] or not n:
            raise ValueError(
                f"A has shape {a.shape}, but must be square, with a row for each state."
            )
        b, more = _read(np.zeros((n, 0)) if B is None else B, "B")
        if b.shape[0] != n:
            raise ValueError(
                f"B has shape {b.shape}, but A is for {n} states. Give B {n} rows, and a column "
                "for each input."
            )
        boxes = [box for box in (doubt, more) if box is not None]
        self.entries = jax.tree.map(lambda *x: jnp.concatenate(x), *boxes) if boxes else None
        self.f, self.constant_input, self.domain = _Rates(a, b), constant_input, domain
        self.jacobian_bounds, self.discrete, self.output = None, bool(discrete), None  # pyright: ignore[reportIncompatibleVariableOverride]

    @staticmethod
    def from_state_space(model: Any, *, constant_input: bool = False) -> LinearSystem:
        """The system of a `scipy.signal.StateSpace` or a `control.StateSpace`.

        `reach` and `tube` then bound its output `C x + D p`, unless they are given another; pass
        `output=lambda t, x: x` for the states. The other jobs work on the states. For a discrete
        model, time counts samples.
        """
        if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
            raise TypeError(_not_state_space(model))
        if 0 in np.shape(model.A):
            raise ValueError("The model is a static gain, which has no states for x0 to bound.")
        period, kinds = model.dt, type(model).__mro__
        # With python-control, None leaves the kind of time open. With SciPy, the class decides.
        is_open = period is None and any(x.__module__.startswith("control.") for x in kinds)
        is_sampled = any(x.__name__ == "dlti" for x in kinds)
        if period is True or is_open or (is_sampled and not period):
            raise ValueError(
                f"The model has dt={period}, so it has no sampling period. Give it one, such as "
                "dt=0.1. A continuous model is an lti in SciPy, and has dt=0 in python-control."
            )
        system = LinearSystem(
            model.A, model.B, constant_input=constant_input, discrete=bool(period)
        )
        (n, m), (c, d) = system.sizes, (_dense(getattr(model, name), name) for name in "CD")
        if c.shape[1] != n or d.shape != (len(c), m):
            raise ValueError(
                f"C has shape {c.shape} and D {d.shape}, for {n} states and {m} inputs."
            )
        output = StateSpaceOutput(c, d if d.any() else None) if len(c) else None
        return eqx.tree_at(lambda x: x.output, system, output, is_leaf=lambda x: x is None)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return self.f.B.shape  # pyright: ignore[reportFunctionMemberAccess]

    def with_entries(self, x: Interval, p: Interval, name: str) -> Interval:
        """The inputs and then the uncertain entries, once the boxes are known to fit."""
        n, m = self.sizes
        if x.shape[-1] != n:
            raise ShapeError(f"{name} has {x.shape[-1]} entries, but A is for {n} states.")
        if p.shape[-1] != m:
            fix = "Give p a bound for each." if m else "Give the system a matrix B, or leave p out."
            raise ShapeError(f"p has {p.shape[-1]} entries, but B has {m} columns. {fix}")
        if self.entries is None:
            return p

        def joined(own: Array, more: Array) -> Array:
            more = jnp.broadcast_to(more.astype(own.dtype), (*own.shape[:-1], len(more)))
            return jnp.concatenate([own, more], -1)

        return jax.tree.map(joined, p, self.entries)


def _not_state_space(model: object) -> str:
    if hasattr(model, "num") or hasattr(model, "zeros"):
        return (
            "This is a transfer function, which has no states for x0 to bound. Convert it with "
            "model.to_ss() or control.ss(model), and pass that to LinearSystem.from_state_space."
        )
    return (
        f"from_state_space takes a StateSpace of scipy.signal or python-control, not a "
        f"{type(model).__name__}. For matrices, pass LinearSystem(A, B)."
    )


def _read(matrix: Any, name: str) -> tuple[_Matrix, Interval | None]:
    """Also the bounds on the uncertain entries."""
    if hasattr(matrix, "dt"):
        fix = "Pass it to LinearSystem.from_state_space."
        raise TypeError(
            f"{name} is a model. {fix}" if hasattr(matrix, "A") else _not_state_space(matrix)
        )
    if isinstance(matrix, Interval):
        lower, upper = (_dense(x, name) for x in (matrix.lower, matrix.upper))
        numpy: Any = jnp if is_traced(matrix) else np
        wide = np.ones(lower.shape, bool) if numpy is jnp else lower < upper
        places: Any = np.nonzero(wide) if wide.any() else None
        exact = _Matrix(numpy.where(wide, 0, lower), places, lower.shape)
        return exact, places and between(lower[places], upper[places])
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse and isinstance(matrix, jax_sparse.JAXSparse):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if getattr(matrix, "n_sparse", 0) != 2 or matrix.ndim != 2:
            return _read(matrix.todense(), name)
        indices = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
        indices = from_the_start(indices, matrix.shape)
        entries = _Entries(_finite(matrix.data, name), indices[:, 0], indices[:, 1])
        return _Matrix(entries, None, matrix.shape), None
    if sparse.issparse(matrix) and matrix.ndim == 2 and np.prod(matrix.shape) > _DENSE_UP_TO:
        own: Any = sparse.coo_array(matrix)
        values, rest = _in_two_parts(_finite(own.data, name))
        return _Matrix(
            _Entries(values, np.array(own.row), np.array(own.col)), None, own.shape, rest
        ), None
    dense, rest = _in_two_parts(_dense(matrix, name))
    return _Matrix(dense, None, dense.shape, rest), None


def _in_two_parts(values: Any) -> tuple[Any, Any]:
    if is_traced(values) or jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype:
        return values, None
    first = values.astype(np.float32)
    return first, (values - first).astype(np.float32)


def _dense(matrix: Any, name: str) -> Any:
    array = _finite(matrix.toarray() if sparse.issparse(matrix) else matrix, name)
    array = array.reshape(-1, 1) if array.ndim < 1 + (name == "B") else array
    if array.ndim != 2:
        raise ValueError(f"{name} has shape {array.shape}, but must be a matrix.")
    return array


def _finite(values: Any, name: str) -> Any:
    array = real_array(values, name)
    if is_traced(array):
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    array = np.asarray(array, array.dtype if array.dtype == np.float32 else float)
    limit = np.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).max
    if not (np.abs(array) <= limit).all():
        if np.isfinite(array).all():
            raise ValueError(
                f"{name} holds {np.abs(array).max():.3g}, which is infinite in {limit.dtype}. "
                "Rescale the states or the time, or turn on jax_enable_x64."
            )
        kind = "NaN" if np.isnan(array).any() else f"a number that is infinite in {limit.dtype}"
        raise ValueError(f"{name} holds {kind}. Give a finite number for every entry.")
    return array
