"""What each operation of a program computes on exact numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, DTypeLike

from . import while_loops
from .graph import Arithmetic, Node

NATIVE_PREFIX = "tira_jax:"

_SINC_SERIES = [((1j * np.pi) ** k).real / math.factorial(k + 1) for k in range(26, -1, -1)]


def _select(which: Array, *cases: Array) -> Array:
    if which.dtype == bool:
        return jnp.where(which, cases[1], cases[0])
    return lax.select_n(*jnp.broadcast_arrays(which, *cases))


def _truncated_divide(a: Array, b: Array) -> Array:
    if jnp.issubdtype(a.dtype, jnp.integer):
        return lax.div(a, b)
    return jnp.round((a - lax.rem(a, b)) / b)


def _sinc(x: Array, order: int = 0) -> Array:
    """A derivative of `sinc`. Near the origin the quotient cancels, so a series takes over."""
    if order == 0:
        return jnp.sinc(x)
    near = jnp.abs(x) < 0.5
    series = np.polyder(_SINC_SERIES, order).astype(x.dtype)
    far = _derivative(lambda y: jnp.sin(np.pi * y) / (np.pi * y), order, jnp.where(near, 1, x))
    return jnp.where(near, jnp.polyval(series, jnp.where(near, x, 0)), far)


def _derivative(function: Callable[[Array], Array], order: int, x: Array) -> Array:
    if order == 0:
        return function(x)
    return jax.jvp(lambda y: _derivative(function, order - 1, y), (x,), (jnp.ones_like(x),))[1]


def largest_before_nan(dtype: DTypeLike) -> float | None:
    """For a float that overflows to NaN, as some of 8 bits do, its largest value."""
    overflows = jnp.issubdtype(dtype, jnp.floating) and np.isnan(np.array(np.inf).astype(dtype))
    return float(jnp.finfo(dtype).max) if overflows else None


_LAX = """add sub mul div rem neg abs sign max min square integer_pow pow floor ceil round
    exp exp2 expm1 log log1p sqrt rsqrt cbrt logistic tanh sinh cosh asinh acosh atanh
    sin cos tan asin acos atan atan2 erf erfc erf_inv lt le gt ge eq ne is_finite"""

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in _LAX.split()},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "select_n": _select,
    "convert_element_type": lax.convert_element_type,
    "log2": jnp.log2,
    # Compound functions whose range is known better than their parts would give.
    "real_pow": lambda x, y: x**y,
    "mod": jnp.mod,
    "floor_divide": jnp.floor_divide,
    "truncated_divide": _truncated_divide,
    "logaddexp": jnp.logaddexp,
    "silu": jax.nn.silu,
    "soft_sign": jax.nn.soft_sign,
    "sinc": _sinc,
    "share": lambda a, b: a / (a + b),
    # Over a box, `suspect` says whether some point may be outside a domain.
    "is_nan": lambda x, suspect: jnp.isnan(jnp.broadcast_arrays(x, suspect)[0]),
    "signbit": jnp.signbit,
    # A value inside a branch that is taken only where it is at least, or at most, `bound`.
    "at_least": lambda x, bound: jnp.broadcast_arrays(x, bound)[0],
    "at_most": lambda x, bound: jnp.broadcast_arrays(x, bound)[0],
    # A value whose zero may be -0.0 (`below`) or +0.0 (`above`): see `signed_zeros.py`.
    "signed_zero": lambda x, below, above: x,
    # A sum in which one bound may be `inf - inf`, and then stands for no bound at all.
    "open_ended": lambda x: x,
    # Parts of derivatives that matter only over a box: both slopes at a kink, whether a discrete
    # value changes, the infinite slope of a jump, and the slope of a norm.
    "kink": lambda side, above, below: jnp.where(side > 0, above, below),
    "varies": lambda x: jnp.zeros(jnp.shape(x), bool),
    "jump": lambda possible, d: jnp.zeros_like(jnp.broadcast_arrays(possible, d)[1]),
    "direction": lambda x, norm: jnp.where(norm == 0, 0, x / norm),
}

COMPARISONS = frozenset("lt le gt ge eq ne".split())
PREDICATES = COMPARISONS.union("is_finite is_nan signbit varies".split())

PARTIAL = frozenset(
    """div rem mod floor_divide truncated_divide share pow real_pow log log1p log2 sqrt rsqrt
    acosh atanh asin acos tan erf_inv jump solve""".split()
)
"""Operations with a restricted domain or a pole."""

MOVES: dict[str, slice] = {
    **dict.fromkeys(
        """slice squeeze reshape transpose rev broadcast_in_dim concatenate stack tile pad
        element pack numbers""".split(),
        slice(None),
    ),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
"""Operations that only copy entries, with their data arguments. The others are indices."""

SUMS: dict[str, slice] = {
    "reduce_sum": slice(None),
    "cumsum": slice(None),
    "reduce_window_sum": slice(None),
    "scatter-add": slice(0, 3, 2),
}
"""Operations that only copy and add entries."""

LINEAR = MOVES | SUMS
BILINEAR = frozenset({"dot_general", "conv_general_dilated"})


def data_positions(node: Node) -> range:
    """Which arguments of a linear operation are data."""
    return range(len(node.args))[LINEAR[node.op]]


def apply_to_data(node: Node, args: Sequence[object], *data: Array) -> Any:
    """A linear operation on other `data`, with the indices that are among `args`."""
    given = dict(zip(data_positions(node), data, strict=True))
    return apply(node, *(given.get(k, x) for k, x in enumerate(args)))


def _constant(node: Node) -> Any:
    value = node.params["value"]
    if value.size > 64 and not any(value.strides):
        return jnp.full(value.shape, value.flat[0])
    return value


def scan(
    node: Node, arithmetic: Arithmetic, args: Sequence[Any], uniform: Callable[[Any], Any] = list
) -> tuple[Any, ...]:
    """A scan in any arithmetic. `uniform` converts the carries to kinds that no turn changes."""
    first, count = node.params["consts"], node.params["carries"]

    def step(carry: Any, row: Any) -> Any:
        out = node.params["body"].evaluate(arithmetic, [*args[:first], *carry, *row])
        return uniform(out[:count]), out[count:]

    carry, rows = lax.scan(
        step,
        uniform(args[first : first + count]),
        args[first + count :],
        length=node.params["length"],
        reverse=node.params["reverse"],
    )
    return (*carry, *rows)


def _while(node: Node, *args: Array) -> tuple[Array, ...]:
    consts = args[: node.params["consts"]]
    results, cut_short = while_loops.run(
        node,
        consts,
        list(args[len(consts) :]),
        lambda carry: node.params["test"].evaluate(apply, [*consts, *carry])[0],
        lambda carry: node.params["body"].evaluate(apply, [*consts, *carry]),
    )
    return tuple(while_loops.undefined_if(cut_short, x) for x in results)


def _scatter_add(node: Node, x: Array, indices: Array, updates: Array) -> Array:
    """JAX's own parameters hold an addition for one dtype, but rules also use other dtypes."""
    names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
    return lax.scatter_add(x, indices, updates, **{name: node.params[name] for name in names})


def _element(node: Node, x: Array) -> Array:
    index = node.params["index"]
    return lax.reshape(lax.slice(x, index, [k + 1 for k in index]), ())


def _numbers(node: Node, x: Array) -> Array:
    start = node.params["start"]
    return lax.reshape(lax.slice(x, [start], [start + node.size]), node.shape)


ARRAYWISE: dict[str, Callable[..., Any]] = {"solve": jnp.linalg.solve, "interp": jnp.interp}

_NEEDING_NODE: dict[str, Callable[..., Any]] = {
    "constant": _constant,
    "pick": lambda node, results: results[node.params["index"]],
    "element": _element,
    "numbers": _numbers,
    "pack": lambda node, *scalars: jnp.stack(scalars).reshape(node.shape),
    "broadcast_in_dim": lambda node, x: lax.broadcast_in_dim(
        x, node.shape, node.params["broadcast_dimensions"]
    ),
    "scan": lambda node, *args: scan(node, apply, args),
    "while": _while,
    "scatter-add": _scatter_add,
}


def apply(node: Node, *args: Any) -> Any:
    """The arithmetic of exact numbers."""
    if node.op in _NEEDING_NODE:
        return _NEEDING_NODE[node.op](node, *args)
    if node.primitive is None:
        return (ELEMENTWISE.get(node.op) or ARRAYWISE[node.op])(*args, **node.params)
    result = node.primitive.bind(*args, **node.params)
    if not node.primitive.multiple_results:
        return result
    return tuple(result) if node.dtype is None else result[0]


def named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, marked so that it is found again by `name` in a jaxpr."""

    def call(*args: Array) -> Any:
        return function(*args)

    call.__name__ = NATIVE_PREFIX + name
    return jax.jit(call)


@cache
def native(op: str) -> Callable[..., Any]:
    """The JAX function that becomes the operation `op` when a program is made from it."""
    return named(op, ELEMENTWISE.get(op) or ARRAYWISE[op])


def _broadcast(node: Node, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(node.shape)
    for axis, length in zip(node.params["broadcast_dimensions"], x.shape, strict=True):
        shape[axis] = length
    return np.broadcast_to(x.reshape(shape), node.shape)


def _slice(node: Node, x: np.ndarray) -> np.ndarray:
    params = node.params
    strides = params["strides"] or [1] * x.ndim
    return x[(*map(slice, params["start_indices"], params["limit_indices"], strides), ...)]


def _iota(node: Node) -> np.ndarray:
    axis = node.params["dimension"]
    count = np.arange(node.shape[axis]).reshape(-1, *[1] * (len(node.shape) - axis - 1))
    return np.broadcast_to(count, node.shape)


UFUNCS = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "square": np.square, "lt": np.less,
    "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
}  # fmt: skip

_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "iota": _iota,
    "squeeze": lambda node, x: x.reshape(node.shape),
    "reshape": lambda node, x: np.transpose(x, node.params["dimensions"] or range(x.ndim)).reshape(
        node.shape
    ),
    "transpose": lambda node, x: x.transpose(node.params["permutation"]),
    "rev": lambda node, x: np.flip(x, node.params["dimensions"]),
    "concatenate": lambda node, *xs: np.concatenate(xs, node.params["dimension"]),
    "stack": lambda node, *xs: np.stack(xs, node.params["axis"]),
    "element": lambda node, x: x[node.params["index"]],
    "numbers": lambda node, x: x[node.params["start"] :][: node.size].reshape(node.shape),
    "pack": lambda node, *xs: np.reshape(xs, node.shape),
}


def apply_now(node: Node, *args: np.ndarray) -> Any:
    """`apply` on NumPy arrays, also under `jit`.

    JAX compiles each operation that it runs on its own, so NumPy takes those on which the
    two agree.
    """
    with np.errstate(all="ignore"):
        if node.op in UFUNCS:
            return np.asarray(UFUNCS[node.op](*args))
        if node.op in _NUMPY:
            return np.asarray(_NUMPY[node.op](node, *args))
        if node.op == "select_n" and args[0].dtype == bool:
            return np.where(args[0], args[2], args[1])
        if node.op == "div" and node.dtype.kind == "f":
            return np.asarray(args[0] / args[1])
        if node.op == "convert_element_type" and (
            node.dtype.kind == "f" or args[0].dtype.kind in "iub"
        ):
            return args[0].astype(node.dtype)
    with eval_context():
        return jax.tree.map(np.asarray, apply(node, *args))
