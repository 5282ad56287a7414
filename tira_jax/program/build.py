"""Make nodes. Equal nodes are merged, constants folded and identities applied."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import ArrayLike, DTypeLike

from ..jax_internals import Primitive, Source
from .graph import Node, Program
from .operations import ELEMENTWISE, MOVES, PARTIAL, PREDICATES, apply_now

_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()

_MOST_SUBSTITUTED = 40
"""`substitute` gives up beyond this many nodes, or nested branches would double in size."""

_strict: ContextVar[bool] = ContextVar("strict", default=False)
EXACT = frozenset(MOVES).union("neg abs max min sign floor ceil round select_n".split())
"""Operations that never round."""


@contextmanager
def strictly() -> Iterator[None]:
    """Within this, constants are folded only where that involves no rounding."""
    token = _strict.set(True)
    try:
        yield
    finally:
        _strict.reset(token)


def is_strict() -> bool:
    return _strict.get()


def _may_fold(op: str, values: Sequence[Any], dtype: DTypeLike | None) -> bool:
    """Whether a node may be computed now: its arguments are known and, if strict, none rounds."""
    if any(value is None for value in values) or not isinstance(dtype, np.dtype):
        return False
    if not is_strict():
        return True
    floats = [value for value in values if is_inexact(value.dtype)]
    if any(x.dtype not in (np.float32, np.float64) for x in floats):
        return False
    if any(((x != 0) & (np.abs(x) < np.finfo(x.dtype).tiny)).any() for x in floats):
        return False
    if not is_inexact(dtype) or op in EXACT or not values:
        return True
    with np.errstate(all="ignore"):
        if op == "convert_element_type":
            return bool((values[0].astype(dtype).astype(object) == values[0].astype(object)).all())
        # Sums and products of multiples of 1/8 up to 256 fit in 23 bits: exact even in float32.
        small = all(((np.abs(x) <= 2**8) & (x * 8 == np.round(x * 8))).all() for x in floats)
    return op in ("add", "sub", "mul", "square") and small


def is_inexact(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def variable(
    shape: Sequence[int], dtype: DTypeLike, partial: bool = False, in_loop: bool = False
) -> Node:
    """An input of a program: `partial` if it may be NaN, `in_loop` if a loop computes it."""
    params = {"in_loop": True} if in_loop else {}
    return Node("variable", (), tuple(shape), dtype, params, partial=partial)


def constant(
    value: ArrayLike, dtype: DTypeLike | None = None, shape: Sequence[int] | None = None
) -> Node:
    """A constant; a uniform array is stored as one number."""
    value = np.asarray(value)
    shape = tuple[int, ...](value.shape if shape is None else shape)
    if value.size and (not any(value.strides) or _is_uniform(value)):
        value = value.flat[0]
    value = np.array(value, dtype)
    key = (shape, value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest())
    node = _nodes.get(key)
    if node is None:
        partial = bool(jnp.issubdtype(value.dtype, jnp.floating) and np.isnan(value).any())
        params = {"value": np.broadcast_to(value, shape)}
        node = _nodes[key] = Node("constant", (), shape, value.dtype, params, partial=partial)
    return node


def _is_uniform(value: np.ndarray) -> bool:
    first = value.flat[0]
    if not (value == first).all():
        return False
    # 0.0 and -0.0 are equal, and not the same.
    return (
        first != 0 or value.dtype.kind != "f" or np.signbit(value).all() == np.signbit(value).any()
    )


def value_of(node: Node) -> np.ndarray | None:
    return node.params["value"] if node.op == "constant" else None


def number(node: Node) -> Any:
    """The value of a constant whose entries are all equal, or None."""
    value = value_of(node)
    return None if value is None or not value.size or any(value.strides) else value.flat[0].item()


def numbers(vector: Node, start: int, pattern: np.ndarray) -> Node:
    """Entries of an input from `start` on, which are finite and have this `pattern_of`."""
    params = {"start": start, "pattern": pattern.tobytes()}
    return emit("numbers", [vector], pattern.shape, vector.dtype, params)


def pattern_of(node: Node) -> np.ndarray | None:
    """What is known of a constant, or of `numbers` that stand for one: the values 0, 1 and -1
    are themselves, and any other has its sign. None if it is neither, or is not finite."""
    if node.op == "numbers":
        return np.frombuffer(node.params["pattern"], np.int8).reshape(node.shape)
    value = value_of(node)
    return value if value is not None and np.isfinite(value).all() else None


def is_float(node: Node) -> bool:
    return node.dtype is not None and jnp.issubdtype(node.dtype, jnp.floating)


def emit(
    op: str,
    args: Sequence[Node],
    shape: Sequence[int],
    dtype: DTypeLike | None,
    params: Mapping[str, Any] | None = None,
    primitive: Primitive | None = None,
    source: Source = None,
) -> Node:
    """The node for any operation whose shape and dtype are known."""
    args, shape, params = tuple(args), tuple(shape), params or {}
    # Serial numbers, unlike nodes, do not keep the arguments alive through the key.
    serials = tuple(arg.serial for arg in args)
    key = (op, serials, shape, dtype, primitive, as_key(tuple(params.items())), is_strict())
    node = _nodes.get(key)
    if node is not None:
        return node
    partial = any(arg.partial for arg in args) or _is_partial(op, args, params)
    node = Node(op, args, shape, dtype, params, primitive, source, partial)
    values = [value_of(arg) for arg in args]
    if _may_fold(op, values, dtype):
        return constant(apply_now(node, *values), dtype, shape)  # pyright: ignore[reportArgumentType]
    _nodes[key] = node
    return node


def results(node: Node, like: Sequence[Node | ShapedArray]) -> list[Node]:
    """The results of a node that has several, with the shapes and dtypes of `like`."""
    values = [value_of(arg) for arg in node.args]
    if all(_may_fold(node.op, values, r.dtype) for r in like):
        return [constant(value) for value in apply_now(node, *values)]  # pyright: ignore[reportArgumentType]
    return [pick(node, k, r.shape, r.dtype) for k, r in enumerate(like)]


def pick(node: Node, index: int, shape: Sequence[int], dtype: DTypeLike) -> Node:
    return emit("pick", [node], shape, dtype, {"index": index})


def history(scan: Node, inner: Sequence[Node]) -> list[Node]:
    """The values that nodes of a scan's body take in each turn, stacked along a first axis."""
    body, length = scan.params["body"], scan.params["length"]
    params = {**scan.params, "body": Program(body.inputs, (*body.outputs, *inner))}
    longer = emit("scan", scan.args, (), None, params, source=scan.source)
    places = enumerate(inner, len(body.outputs))
    return [pick(longer, k, (length, *x.shape), x.dtype) for k, x in places]


def elementwise(op: str, *operands: Node | float, source: Source = None, **params: Any) -> Node:
    """An operation on each entry. Operands broadcast; a number takes the last node's dtype."""
    nodes = [operand for operand in operands if isinstance(operand, Node)]
    args = [x if isinstance(x, Node) else constant(x, nodes[-1].dtype) for x in operands]
    shape = np.broadcast_shapes(*(arg.shape for arg in args))
    args = [unbroadcast(arg) for arg in args]
    dtype = np.dtype(bool) if op in PREDICATES else params.get("new_dtype", args[-1].dtype)
    node = _simpler(op, args, dtype, params)
    if node is None:
        inner = np.broadcast_shapes(*(arg.shape for arg in args))
        node = emit(op, args, inner, dtype, params, source=source)
    return broadcast(node, shape)


def convert(node: Node, dtype: DTypeLike) -> Node:
    return elementwise("convert_element_type", node, new_dtype=np.dtype(dtype))


def broadcast(node: Node, shape: Sequence[int]) -> Node:
    shape = tuple(shape)
    if node.shape == shape:
        return node
    axes = tuple(range(len(shape) - len(node.shape), len(shape)))
    return emit("broadcast_in_dim", [node], shape, node.dtype, {"broadcast_dimensions": axes})


def rebuild(node: Node, *args: Node) -> Node:
    """`node` on other arguments: the arithmetic that copies one program into another."""
    if args == node.args:
        return node
    if node.op in ELEMENTWISE and node.primitive is None:
        return elementwise(node.op, *args, source=node.source, **node.params)
    return emit(node.op, args, node.shape, node.dtype, node.params, node.primitive, node.source)


def splice(program: Program, args: Sequence[Node]) -> list[Node]:
    return program.evaluate(rebuild, args)


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """`root` with nodes replaced wherever each of its entries sees only the same entry of them.

    That is, along chains of elementwise operations. Other uses stay as they are.
    """
    oldest = min(node.serial for node in replacements)
    cone: set[Node] = set()
    pending = [root]
    while pending:
        node = pending.pop()
        passable = node.op in ELEMENTWISE or unbroadcast(node) is not node
        if node in cone or node in replacements or node.serial < oldest or not passable:
            continue
        cone.add(node)
        pending.extend(node.args)
        if len(cone) > _MOST_SUBSTITUTED:
            return root
    values = dict(replacements)
    for node in sorted(cone, key=lambda node: node.serial):
        args = [values.get(arg, arg) for arg in node.args]
        if node.op == "broadcast_in_dim":
            values[node] = broadcast(args[0], np.broadcast_shapes(node.shape, args[0].shape))
        else:
            values[node] = rebuild(node, *args)
    return values.get(root, root)


def unbroadcast(node: Node) -> Node:
    """The scalar that `node` repeats, or else `node`."""
    if node.op == "broadcast_in_dim" and not node.args[0].shape:
        return node.args[0]
    if node.shape and number(node) is not None:
        return constant(node.params["value"].flat[0])
    return node


def _simpler(op: str, args: list[Node], dtype: DTypeLike, params: Mapping[str, Any]) -> Node | None:
    """A simpler node with the same value, if there is one. A possible NaN is never dropped."""
    a, b = args[0], args[-1]
    if op == "convert_element_type" and a.dtype == dtype:
        return a
    if op == "integer_pow" and params["y"] in (0, 1, 2):
        return (constant(1, dtype), a, elementwise("square", a))[params["y"]]
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "varies" and a.op == "constant":
        return constant(False)
    if op == "select_n":
        if number(a) is not None:
            return args[1 + min(max(int(number(a)), 0), len(args) - 2)]
        return b if all(case is b for case in args[1:]) else None
    if op == "kink" and args[1] is b:
        return b
    if op == "jump" and (number(a) is False or number(b) == 0):
        return constant(0, dtype)
    if len(args) != 2:
        return None
    if a is b:
        if op in ("max", "min", "and", "or", "at_least", "at_most"):
            return a
        if op == "mul" and a.dtype != bool:
            return elementwise("square", a)
        if op == "sub" and _may_cancel(a):
            return constant(0, dtype)
        if op in ("ne", "eq") and not is_float(a):
            return constant(op == "eq")
    if op in ("at_least", "at_most") and a.op == "constant":
        return a
    for x, y in ((a, b), (b, a)) if op in ("add", "mul", "or") else ((a, b),):
        if number(y) == {"add": 0, "sub": 0, "or": 0, "mul": 1, "div": 1}.get(op, "none"):
            return x
        if op == "mul" and number(y) == 0 and _may_cancel(x):
            return y
    return None


def _may_cancel(x: Node) -> bool:
    """Whether `0 * x` and `x - x` may be taken for 0."""
    return not x.partial and x.op != "signed_zero"


def fills_with_nan(args: Sequence[Node], params: Mapping[str, Any]) -> bool:
    """Whether a `gather` may read out of range and give NaN, as `jnp.take` does."""
    fill, (operand, indices) = params["fill_value"], args
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or fill is None or fill == fill:
        return False
    axes = params["dimension_numbers"].start_index_map
    last = np.array([operand.shape[axis] - params["slice_sizes"][axis] for axis in axes])
    starts = value_of(indices)
    return starts is None or bool(((starts < 0) | (starts > last)).any())


def _is_partial(op: str, args: Sequence[Node], params: Mapping[str, Any]) -> bool:
    if op in ("div", "rem", "mod", "floor_divide"):
        divisor = pattern_of(args[1]) if args[1].op == "numbers" else value_of(args[1])
        return divisor is None or not divisor.all()
    if op == "integer_pow":
        return params["y"] < 0
    if op == "gather":
        return fills_with_nan(args, params)
    if op in ("scan", "while"):
        return params["body"].partial
    return op in PARTIAL or op == "custom"


def as_key(value: Hashable) -> Hashable:
    """`value`, or something equal to nothing else if a part of it cannot be hashed."""
    try:
        hash(value)
    except TypeError:
        return object()
    return value
