"""Turn a jaxpr into a program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import build, custom, expansions, indexing
from . import jax_internals as internals
from .graph import Node, Program
from .operations import ARRAYWISE, ELEMENTWISE, NATIVE_PREFIX
from .rewrites import tightened

_MEANINGFUL = {"integer_pow": "y", "round": "rounding_method", "convert_element_type": "new_dtype"}
_SCATTERS = {"scatter-mul": lax.mul, "scatter-max": lax.max, "scatter-min": lax.min}
_LONGEST_UNROLLED = 1000
"""A scan with at most this many operations in all is unrolled, so its counter is constant."""
_LARGEST_SOFTMAX = 256


def import_jaxpr(
    closed: Any, args: Sequence[Node], source: Any = None, captured: Sequence[Node] | None = None
) -> list[Node]:
    """The nodes for the outputs of a jaxpr. `captured` stands in for its constants."""
    jaxpr, consts = internals.open_jaxpr(closed)
    captured = [captured_node(value) for value in consts] if captured is None else captured
    nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *args], strict=True))

    def read(var: Any) -> Node:
        if isinstance(var, internals.Literal):
            return build.constant(var.val, var.aval.dtype)
        return nodes[var]

    for eqn in jaxpr.eqns:
        if eqn.outvars:
            inputs = [read(var) for var in eqn.invars]
            outputs = _import_equation(eqn, inputs, source or eqn.source_info)
            nodes.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def captured_node(value: Any) -> Node:
    """The node for an array that a function closes over."""
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            data = build.constant(jax.random.key_data(value))
        return inline(jax.random.wrap_key_data, data, impl=jax.random.key_impl(value))
    return build.constant(value, jax.dtypes.canonicalize_dtype(value.dtype))


def inline(function: Callable[..., Any], *args: Node, **static: Any) -> Node:
    """The node for a JAX function of nodes. Its program is kept for the next call."""
    shapes = tuple(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args)
    return build.splice(_template(function, shapes, tuple(static.items())), args)[0]


@lru_cache(maxsize=2048)
def _template(function: Callable[..., Any], shapes: tuple[Any, ...], static: Any) -> Program:
    return _as_program(jax.make_jaxpr(partial(function, **dict(static)))(*shapes))


def _as_program(closed: Any, source: Any = None) -> Program:
    avals = [var.aval for var in internals.open_jaxpr(closed)[0].invars]
    inputs = tuple(build.variable(aval.shape, aval.dtype) for aval in avals)
    return Program(inputs, tuple(import_jaxpr(closed, inputs, source)))


def _expand(
    function: Callable[..., Any], eqn: Any, args: Sequence[Node], source: Any
) -> list[Node] | None:
    """Import `function` in place of an equation, unless it declines by returning None."""
    avals = [var.aval for var in eqn.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    outputs = import_jaxpr(jax.make_jaxpr(lambda *x: function(*x))(*shapes), args, source)
    if len(outputs) != len(eqn.outvars):
        return None
    return [
        build.convert(node, var.aval.dtype) if isinstance(node.dtype, np.dtype) else node
        for node, var in zip(outputs, eqn.outvars, strict=True)
    ]


def _import_equation(eqn: Any, args: list[Node], source: Any) -> list[Node]:
    name = eqn.primitive.name
    if eqn.primitive in custom.RULES:
        return _opaque(custom.OP, eqn, args, source)
    if (closed := internals.callee(eqn)) is not None:
        return _import_call(eqn, closed, args, source)
    if name == "div" and (softmax := _softmax(*args)) is not None:
        return [softmax]
    if name in ELEMENTWISE and _is_real(eqn):
        params = {key: eqn.params[key] for key in [_MEANINGFUL.get(name)] if key}
        if eqn.params.get("out_dtype") is not None:
            args = [build.convert(arg, eqn.params["out_dtype"]) for arg in args]
        return [tightened(name, *args, source=source, **params)]
    if name in _CONTROL:
        return _CONTROL[name](eqn, args, source)
    constant = all(arg.op == "constant" for arg in args)
    expansion = _scatter(eqn, args) if name in _SCATTERS else expansions.PRIMITIVES.get(name)
    if expansion is not None and not constant and _is_real(eqn):
        outputs = _expand(partial(expansion, **eqn.params), eqn, args, source)
        if outputs is not None:
            return outputs
    if name == "dot_general" and args[0] is args[1] and not constant:
        (left, right), batch = eqn.params["dimension_numbers"]
        if left == right and len(left) == len(args[0].shape) and not batch[0]:
            return _expand(lambda x, _: jnp.sum(x**2), eqn, args, source) or []
    return _opaque(name if name not in ELEMENTWISE else f"complex {name}", eqn, args, source)


def _is_real(eqn: Any) -> bool:
    dtypes = [var.aval.dtype for var in (*eqn.invars, *eqn.outvars)]
    return not any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)


def _opaque(op: str, eqn: Any, args: Sequence[Node], source: Any) -> list[Node]:
    """An equation kept as it is. Whether it has a rule matters only if its arguments vary."""
    avals = [var.aval for var in eqn.outvars]
    shape, dtype = (avals[0].shape, avals[0].dtype) if len(avals) == 1 else ((), None)
    node = build.emit(op, args, shape, dtype, eqn.params, eqn.primitive, source)
    return [node] if len(avals) == 1 else build.results(node, avals)


def _import_call(eqn: Any, closed: Any, args: list[Node], source: Any) -> list[Node]:
    label = eqn.params.get("name") or ""
    if label.startswith(NATIVE_PREFIX):
        op, out = label.removeprefix(NATIVE_PREFIX), eqn.outvars[0].aval
        if op in ELEMENTWISE:
            return [build.elementwise(op, *args, **({"order": 0} if op == "sinc" else {}))]
        if op in ARRAYWISE:
            return [build.emit(op, args, out.shape, out.dtype, source=source)]
        return _opaque(custom.OP, eqn, args, source)
    package, name = internals.function_name(closed)
    if package == "equinox" and name == "branched_error_if_impl":
        return args[: len(eqn.outvars)]
    if package != "jax":
        return import_jaxpr(closed, args)
    if name == "searchsorted" and internals.argument_names(closed) == ("a", "v"):
        return _opaque(name, eqn, args, source)
    expansion = _interp(closed, args) if name == "_interp" else expansions.FUNCTIONS.get(name)
    if expansion is not None and _is_real(eqn):
        outputs = _expand(expansion, eqn, args, source)
        if outputs is not None:
            return outputs
    # JAX traces its own functions once, so the lines recorded inside them may be stale.
    return import_jaxpr(closed, args, source)


def _interp(closed: Any, args: Sequence[Node]) -> Callable[..., Any] | None:
    names = internals.argument_names(closed)
    if names[:3] != ("x", "xp", "fp") or "period" in names or args[1].size < 2:
        return None
    knots = build.value_of(args[1])
    if knots is not None and (np.diff(knots) < 0).any():
        raise ValueError("jnp.interp needs increasing knots xp. Sort the table by xp.")
    # "extrapolate" leaves no argument behind, so ask the function on a straight line.
    line = np.arange(args[1].size)
    kinds = []
    for side, x in (("left", -1), ("right", len(line))):
        probe = [x, line, line, *[0] * (len(args) - 3)]
        probe = [np.broadcast_to(v, a.shape).astype(a.dtype) for v, a in zip(probe, args)]  # noqa: B905
        with jax.core.eval_context():
            y = np.asarray(jax.jit(partial(internals.call_jaxpr, closed))(*probe)[0])
        extended = ((y < -0.5) | (y > len(line) - 0.5)).all()
        kinds.append("given" if side in names else "extended" if extended else "held")
    return partial(expansions.interp, kinds=tuple(kinds))


def _softmax(top: Node, bottom: Node) -> Node | None:
    """`exp(x - shift) / sum(exp(x - shift))` along one axis, if that is the quotient."""
    total = bottom.args[0] if bottom.op == "broadcast_in_dim" else bottom
    if top.op != "exp" or total.op != "reduce_sum" or total.args[0] is not top:
        return None
    if len(total.params["axes"]) != 1:
        return None
    (axis,) = total.params["axes"]
    others = tuple(k for k in range(len(top.shape)) if k != axis)
    kept = bottom.params["broadcast_dimensions"] if bottom is not total else ()
    if tuple(kept) != others or top.shape[axis] > _LARGEST_SOFTMAX:
        return None
    if bottom.shape and bottom.shape != (*top.shape[:axis], 1, *top.shape[axis + 1 :]):
        return None
    x = top.args[0]
    if x.op == "sub" and x.args[0].shape == x.shape:
        shift = x.args[1].shape
        x = x.args[0] if not shift or shift[axis] == 1 else x
    return inline(expansions.softmax, x, axis=axis)


def _scatter(eqn: Any, args: Sequence[Node]) -> Callable[..., Any] | None:
    """A scatter that multiplies or takes extremes, as a reduction over what lands on each entry."""
    combine, (operand, indices, updates) = _SCATTERS[eqn.primitive.name], args
    neutral = expansions.neutral(combine, operand.dtype)
    if (known := build.value_of(indices)) is not None:
        places = indexing.destinations(operand.shape, known, updates.shape, eqn.params)
        table = indexing.grouped(places, operand.size).reshape(-1, *operand.shape)
        return lambda x, _, u, **__: combine(
            x, expansions.reduce(combine, jnp.append(u.ravel(), neutral)[table], axes=[0])
        )
    if eqn.params["unique_indices"] or indices.size == indices.shape[-1]:
        return lambda x, i, u, **p: combine(
            x, lax.scatter(jnp.full_like(x, neutral), i, u, p["dimension_numbers"], mode=p["mode"])
        )
    return None


def _cond(eqn: Any, args: list[Node], source: Any) -> list[Node]:
    """Every branch is evaluated and one is selected, as `vmap` would have it."""
    which, *operands = args
    branches = eqn.params["branches"]
    chosen = internals.portable_branch(eqn)
    chosen = build.number(which) if chosen is None else chosen
    if chosen is not None:
        return import_jaxpr(branches[min(max(chosen, 0), len(branches) - 1)], operands)
    outputs = [import_jaxpr(branch, operands) for branch in branches]
    return [tightened("select_n", which, *cases) for cases in zip(*outputs, strict=True)]


def _scan(eqn: Any, args: list[Node], source: Any) -> list[Node]:
    first, count = internals.scan_layout(eqn)
    closed, length, reverse = eqn.params["jaxpr"], eqn.params["length"], eqn.params["reverse"]
    body = _as_program(closed)
    if not 0 < length * (len(body.nodes) + 1) <= _LONGEST_UNROLLED:
        params = dict(body=body, consts=first, carries=count, length=length, reverse=reverse)
        loop = build.emit("scan", args, (), None, params, source=source)
        return build.results(loop, [var.aval for var in eqn.outvars])
    carry, rows = args[first : first + count], {}
    for k in range(length)[:: -1 if reverse else 1]:
        row = [inline(lax.index_in_dim, x, index=k, keepdims=False) for x in args[first + count :]]
        out = import_jaxpr(closed, [*args[:first], *carry, *row])
        carry, rows[k] = out[:count], out[count:]
    columns = zip(*(rows[k] for k in range(length)), strict=True)
    return [*carry, *(inline(_stack, *column) for column in columns)]


def _stack(*rows: Any) -> Any:
    return jnp.stack(rows)


def _while(eqn: Any, args: list[Node], source: Any) -> list[Node]:
    split = eqn.params["cond_nconsts"]
    first = split + eqn.params["body_nconsts"]
    inputs = tuple(build.variable(arg.shape, arg.dtype) for arg in args)
    test = import_jaxpr(eqn.params["cond_jaxpr"], inputs[:split] + inputs[first:])
    body = import_jaxpr(eqn.params["body_jaxpr"], inputs[split:])
    if test[0].shape:
        return _opaque("batched while", eqn, args, source)
    programs = dict(test=Program(inputs, tuple(test)), body=Program(inputs, tuple(body)))
    params = dict(**programs, consts=first, carries=len(body))
    return build.results(build.emit("while", args, (), None, params, source=source), body)


_CONTROL: dict[str, Callable[[Any, list[Node], Any], list[Node]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    "custom_linear_solve": lambda eqn, args, source: import_jaxpr(
        *internals.linear_solver(eqn, args), source
    ),
}
