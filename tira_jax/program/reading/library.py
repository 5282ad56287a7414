"""Functions of JAX that are recognised whole, because their own code encloses badly.

A name alone proves nothing: `vmap`, `grad` and `partial` keep the name of the function
that they change. Each call is therefore compared with what the name stands for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jax.scipy.special import ndtr
from jaxtyping import Array, PyTree

from ... import jax_internals as internals
from ...jax_internals import ClosedJaxpr, Equation, Shapes, avals
from .. import build
from ..graph import Node
from ..operations import native
from .expansions import Binary, logaddexp, promoted, promoted_to_float


def _solve(a: Array, b: Array) -> Array:
    dtype = jnp.result_type(a, b, float)
    columns = b[:, None] if b.ndim == 1 else b
    batch = jnp.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
    a, columns = (jnp.broadcast_to(m.astype(dtype), batch + m.shape[-2:]) for m in (a, columns))
    x = native("solve")(a, columns)
    return x[..., 0] if b.ndim == 1 else x


def solve_operator(operator: ClosedJaxpr, *args: Array) -> Array:
    """The `x` that the linear jaxpr `operator(*consts, x)` maps to `b`, given `(*consts, b)`."""
    *consts, b = args

    def column(unit: Array | np.ndarray) -> Array:
        return internals.call_jaxpr(operator, *consts, unit.reshape(b.shape))[0].ravel()

    matrix = jax.vmap(column, out_axes=1)(np.eye(b.size, dtype=b.dtype))
    return _solve(matrix, b.ravel()).reshape(b.shape)


def _determinant(a: Array) -> Array | None:
    """Laplace's expansion. It shares its `2**n` minors, which are too many beyond `n = 6`."""
    n = a.shape[-1]
    if n > 6:
        return None
    minors: dict[tuple[int, ...], Any] = {(): jnp.ones(a.shape[:-2], jnp.result_type(a, float))}

    def minor(columns: tuple[int, ...]) -> Array:
        if columns not in minors:
            minors[columns] = sum(
                (-1) ** k * a[..., -len(columns), j] * minor(columns[:k] + columns[k + 1 :])
                for k, j in enumerate(columns)
            )
        return minors[columns]

    return minor(tuple(range(n)))


def _interp(x: Array, xp: Array, fp: Array, *ends: Array, kinds: tuple[str, ...]) -> Array:
    """`jnp.interp`, with each end "held", "given" in `ends`, or "extended"."""
    x, xp, fp = (v.astype(jnp.result_type(x, xp, fp, float)) for v in (x, xp, fp))
    y, given = native("interp")(x, xp, fp), iter(ends)
    for kind, end, inner, beyond in zip(kinds, (0, -1), (1, -2), (lax.lt, lax.gt), strict=True):
        if kind == "given":
            y = jnp.where(beyond(x, xp[end]), next(given), y)
        elif kind == "extended":
            slope = (fp[end] - fp[inner]) / (xp[end] - xp[inner])
            y += slope * (jnp.maximum if end else jnp.minimum)(x - xp[end], 0)
    return y


def _periodic_interp(x: Array, xp: Array, fp: Array, *rest: Array) -> Array:
    period = jnp.abs(rest[-1])
    xp, fp = lax.sort_key_val(xp % period, fp)
    xp = jnp.concatenate([xp[-1:] - period, xp, xp[:1] + period])
    return _interp(x % period, xp, jnp.concatenate([fp[-1:], fp, fp[:1]]), kinds=("held", "held"))


@lru_cache(maxsize=256)
def _interp_like(closed: ClosedJaxpr, shapes: Shapes) -> Callable[..., Any] | None:
    """Our version of a `jnp.interp` call. Its jaxpr hides "extrapolate", so probe it on a line."""
    names, line = internals.argument_names(closed), np.arange(shapes[1].size)
    call = jax.jit(partial(internals.call_jaxpr, closed))

    def at(x: int) -> np.ndarray:
        probe = [x, line, 3 * line + 7, *[2 * len(line)] * (len(shapes) - 3)]
        arrays = (np.full(s.shape, v, s.dtype) for v, s in zip(probe, shapes, strict=True))
        with eval_context():
            return (np.asarray(call(*arrays)[0]) - 7) / 3

    if not np.allclose(at(1), 1):
        return None
    if "period" in names:
        return _periodic_interp if not shapes[-1].shape else None
    kinds = (
        "given" if side in names else "extended" if np.allclose(at(x), x) else "held"
        for side, x in (("left", -1), ("right", len(line)))
    )
    return partial(_interp, kinds=tuple(kinds))


def _table(eqn: Equation, closed: ClosedJaxpr, args: Sequence[Node]) -> Callable[..., Any] | None:
    names = internals.argument_names(closed)
    if names[:3] != ("x", "xp", "fp") or len(names) != len(args) or len(eqn.outvars) != 1:
        return None
    x, xp, fp, *rest = args
    if xp.size < 2 or not xp.shape == fp.shape == (xp.size,):
        return None
    if avals(eqn.outvars)[0].shape != x.shape or any(v.shape not in ((), x.shape) for v in rest):
        return None
    knots = build.value_of(xp)
    if knots is not None and "period" not in names and (knots[1:] < knots[:-1]).any():
        raise ValueError("jnp.interp needs increasing knots xp. Sort the table by xp.")
    return _interp_like(closed, internals.argument_shapes(eqn))


def _ignoring_nan(extreme: Binary, a: Array, b: Array) -> Array:
    """JAX relies on a comparison with NaN being false, which an enclosure does not see."""
    return jnp.where(a != a, b, jnp.where(b != b, a, extreme(a, b)))


_ELEMENTWISE: dict[str, tuple[Any, Callable[..., Any]]] = {
    "remainder": (jnp.remainder, partial(promoted, "mod")),
    "floor_divide": (jnp.floor_divide, partial(promoted, "floor_divide")),
    "logaddexp": (jnp.logaddexp, logaddexp),
    "soft_sign": (jax.nn.soft_sign, partial(promoted_to_float, "soft_sign")),
    "signbit": (jnp.signbit, partial(promoted_to_float, "signbit")),
    "sinc": (jnp.sinc, partial(promoted_to_float, "sinc")),
    "_ndtr": (ndtr, lambda x: lax.erfc(-x * 0.5**0.5) / 2),
    "fmax": (jnp.fmax, partial(_ignoring_nan, jnp.maximum)),
    "fmin": (jnp.fmin, partial(_ignoring_nan, jnp.minimum)),
    "hypot": (jnp.hypot, lambda a, b: jnp.sqrt((1.0 * a) ** 2 + (1.0 * b) ** 2)),
}
_FUNCTIONS = _ELEMENTWISE | {
    "solve": (jnp.linalg.solve, _solve),
    "det": (jnp.linalg.det, _determinant),
}
"""By name: the function of JAX, and one to use in its place, which returns None to decline."""


def replacement(
    name: str, eqn: Equation, closed: ClosedJaxpr, args: Sequence[Node]
) -> Callable[..., Any] | None:
    """A function to import in place of the call `eqn` of JAX's function `name`, if any."""
    if name == "_interp":
        return _table(eqn, closed, args)
    if name not in _FUNCTIONS:
        return None
    original, better = _FUNCTIONS[name]
    return better if is_call_of(original, eqn, closed, name in _ELEMENTWISE) else None


def is_search(name: str, eqn: Equation, closed: ClosedJaxpr) -> bool:
    """Whether `eqn` is `searchsorted` in one table."""
    if name != "searchsorted" or internals.argument_names(closed) != ("a", "v"):
        return False
    table, x = internals.argument_shapes(eqn)
    return table.ndim == 1 and [y.shape for y in avals(eqn.outvars)] == [x.shape]


def is_call_of(
    function: Callable[..., PyTree], eqn: Equation, closed: ClosedJaxpr, elementwise: bool
) -> bool:
    """Whether `eqn` computes `function`. If that is elementwise, it may be under `vmap`."""
    if len(eqn.outvars) != 1:
        return False
    shapes = internals.argument_shapes(eqn)
    aligned = all(x.shape in ((), avals(eqn.outvars)[0].shape) for x in shapes)
    describe = _outline if elementwise and aligned else _text
    return any(
        genuine is closed or describe(genuine) == describe(closed)
        for genuine in _bodies(function, shapes)
    )


@lru_cache(maxsize=256)
def _bodies(function: Callable[..., PyTree], shapes: Shapes) -> list[ClosedJaxpr]:
    """The jaxpr of `function` without each of the calls that wrap it."""
    try:
        closed = jax.make_jaxpr(lambda *x: function(*x))(*shapes)
    except Exception:  # A transformed function may take arguments that the original rejects.
        return []
    bodies = []
    while len(steps := _steps(closed)) == 1 and (closed := internals.callee(steps[0])) is not None:
        bodies.append(closed)
    return bodies


def _steps(closed: ClosedJaxpr) -> list[Equation]:
    """The equations of a jaxpr, less those that only adapt shapes and dtypes."""
    adapters = ("broadcast_in_dim", "convert_element_type")
    return [e for e in internals.open_jaxpr(closed)[0].eqns if e.primitive.name not in adapters]


def _text(closed: ClosedJaxpr) -> str:
    return str(internals.open_jaxpr(closed)[0])


def _outline(closed: ClosedJaxpr) -> list[Any]:
    """What `vmap` leaves unchanged in an elementwise function: its operations, in order."""
    return [
        eqn.primitive.name if (inner := internals.callee(eqn)) is None else _outline(inner)
        for eqn in _steps(closed)
    ]
