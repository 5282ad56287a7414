"""Turn a jaxpr into a program."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, PyTree

from ... import jax_internals as internals
from ...jax_internals import ClosedJaxpr, Equation, Shapes, Source, avals
from .. import build, custom, products
from ..graph import Node, Program, ancestors
from ..operations import ARRAYWISE, BILINEAR, ELEMENTWISE, NATIVE_PREFIX
from . import expansions, library, nan_sources, nan_tests, patterns, scatters, signed_zeros, sparse
from .rewrites import tightened

_KEPT_PARAMETER = {
    "integer_pow": "y",
    "round": "rounding_method",
    "convert_element_type": "new_dtype",
}
_EXPANDED = expansions.PRIMITIVES | sparse.PRIMITIVES
_LONGEST_UNROLLED = 1000
"""A scan with at most this many operations in all is unrolled, so its counter is constant."""
_LARGEST_OPERATOR = 256
"""How many unknowns a linear operator may have, to be written out as a matrix."""


def import_jaxpr(
    closed: ClosedJaxpr, args: Sequence[Node], captured: Sequence[Node] | None = None
) -> list[Node]:
    """The nodes for the outputs of a whole jaxpr. `captured` stands in for its constants."""
    return signed_zeros.with_signed_zeros(_import(closed, args, captured=captured))


def _import(
    closed: ClosedJaxpr,
    args: Sequence[Node],
    source: Source = None,
    captured: Sequence[Node] | None = None,
) -> list[Node]:
    """The same for a jaxpr that is a part of another."""
    jaxpr, consts = internals.open_jaxpr(closed)
    captured = [captured_node(value) for value in consts] if captured is None else captured
    nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *args], strict=True))

    def read(var: Any) -> Node:
        if isinstance(var, internals.Literal):
            return build.constant(var.val, avals([var])[0].dtype)
        return nodes[var]

    for eqn in jaxpr.eqns:
        if eqn.outvars:
            inputs = [read(var) for var in eqn.invars]
            outputs = _import_equation(eqn, inputs, source or eqn.source_info)
            nodes.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def captured_node(value: Array) -> Node:
    """The node for an array that a function closes over."""
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with eval_context():
            data = build.constant(jax.random.key_data(value))
        return inline(jax.random.wrap_key_data, data, impl=jax.random.key_impl(value))
    return build.constant(value, jax.dtypes.canonicalize_dtype(value.dtype))


def inline(function: Callable[..., Array], *args: Node, **static: Hashable) -> Node:
    """The node for a JAX function of nodes. Its program is kept for the next call."""
    shapes = tuple(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args)
    return build.splice(
        _template(function, shapes, tuple(static.items()), build.is_strict()), args
    )[0]


@lru_cache(maxsize=2048)
def _template(
    function: Callable[..., Array],
    shapes: Shapes,
    static: tuple[tuple[str, Hashable], ...],
    _strict: bool,
) -> Program:
    return _as_program(jax.make_jaxpr(partial(function, **dict(static)))(*shapes))


def _as_program(closed: ClosedJaxpr, undefined: bool = False, in_loop: bool = False) -> Program:
    """A jaxpr as a program of its own. With `undefined`, its inputs may be NaN."""
    given = avals(internals.open_jaxpr(closed)[0].invars)
    inputs = tuple(build.variable(x.shape, x.dtype, undefined, in_loop) for x in given)
    return Program(inputs, tuple(import_jaxpr(closed, inputs)))


def _expand(
    function: Callable[..., PyTree], eqn: Equation, args: Sequence[Node], source: Source
) -> list[Node] | None:
    """Import `function` in place of an equation, unless it declines by returning None."""
    closed = jax.make_jaxpr(lambda *x: function(*x))(*internals.argument_shapes(eqn))
    outputs = _import(closed, args, source)
    if len(outputs) != len(eqn.outvars):
        return None
    pairs = zip(outputs, avals(eqn.outvars), strict=True)
    return [build.convert(y, out.dtype) if isinstance(y.dtype, np.dtype) else y for y, out in pairs]


def _import_equation(eqn: Equation, args: list[Node], source: Source) -> list[Node]:
    name = scatters.operation(eqn)
    if eqn.primitive in custom.RULES:
        return _kept_whole(custom.OP, eqn, args, source)
    if (closed := internals.callee(eqn)) is not None:
        return _import_call(eqn, closed, args, source)
    if name in ELEMENTWISE and _is_real(eqn):
        return [_import_elementwise(name, eqn, args, source)]
    if name in _CONTROL:
        return _CONTROL[name](eqn, args, source)
    constant = all(arg.op == "constant" for arg in args) and not build.is_strict()
    expansion = scatters.expansion(eqn, args) or _EXPANDED.get(name)
    if name in ("sort", "argmax", "argmin") and args[0].partial and build.is_float(args[0]):
        expansion = partial(expansions.PRIMITIVES[name], nans=True)
    if expansion is not None and not constant and _is_real(eqn):
        outputs = _expand(partial(expansion, **eqn.params), eqn, args, source)
        if outputs is not None:
            return outputs
    if name in BILINEAR and _is_real(eqn):
        return [_import_product(name, eqn, args, source)]
    return _kept_whole(name if name not in ELEMENTWISE else f"complex {name}", eqn, args, source)


def _import_product(name: str, eqn: Equation, args: list[Node], source: Source) -> Node:
    """A product in one dtype, with the conversions that JAX would make unseen written out."""
    out = avals(eqn.outvars)[0]
    dtype = products.working_dtype(args[0].dtype, args[1].dtype, out.dtype)
    a, b = (build.convert(arg, dtype) for arg in args)
    if name == "dot_general" and a is b and a.op != "constant":
        (left, right), batch = eqn.params["dimension_numbers"]
        if left == right and len(left) == len(a.shape) and not batch[0]:
            return build.convert(inline(_sum_of_squares, a), out.dtype)
    params = products.plain(eqn.params, dtype)
    node = build.emit(name, [a, b], out.shape, dtype, params, eqn.primitive, source)
    return build.convert(node, out.dtype)


def _sum_of_squares(x: Array) -> Array:
    return jnp.sum(x**2, dtype=x.dtype)


def _import_elementwise(name: str, eqn: Equation, args: list[Node], source: Source) -> Node:
    if (match := patterns.find(name, *args)) is not None:
        return build.broadcast(_import_match(match), avals(eqn.outvars)[0].shape)
    params = {key: eqn.params[key] for key in [_KEPT_PARAMETER.get(name)] if key}
    if eqn.params.get("out_dtype") is not None:
        args = [build.convert(arg, eqn.params["out_dtype"]) for arg in args]
    plain = partial(tightened, name, *signed_zeros.keeping(name, args), source=source, **params)
    return nan_tests.seeing_nan(name, args, plain, partial(inline, jnp.any))


def _import_match(match: patterns.Match) -> Node:
    """Softmax or a relative. If the largest entry is infinite, as when a mask hides them all,
    JAX's softmax is NaN and its logsumexp is that entry."""
    node = inline(match.function, match.x, axis=match.axis)
    if not nan_sources.may_be_infinite(match.x):
        return node
    keeps_axis = len(node.shape) == len(match.x.shape)
    largest = inline(jnp.max, match.x, axis=match.axis, keepdims=keeps_axis)
    otherwise = largest if match.is_total else np.nan
    return build.elementwise("select_n", build.elementwise("is_finite", largest), otherwise, node)


def _is_real(eqn: Equation) -> bool:
    every = avals([*eqn.invars, *eqn.outvars])
    return not any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in every)


def _kept_whole(op: str, eqn: Equation, args: Sequence[Node], source: Source) -> list[Node]:
    """An equation kept as it is. Whether it has a rule matters only if its arguments vary."""
    outs = avals(eqn.outvars)
    shape, dtype = (outs[0].shape, outs[0].dtype) if len(outs) == 1 else ((), None)
    node = build.emit(op, args, shape, dtype, eqn.params, eqn.primitive, source)
    return [node] if len(outs) == 1 else build.results(node, outs)


def _import_call(
    eqn: Equation, closed: ClosedJaxpr, args: list[Node], source: Source
) -> list[Node]:
    label = eqn.params.get("name") or ""
    if label.startswith(NATIVE_PREFIX):
        op, out = label.removeprefix(NATIVE_PREFIX), avals(eqn.outvars)[0]
        if op in ELEMENTWISE:
            params: dict[str, Any] = {"order": 0} if op == "sinc" else {}
            return [build.elementwise(op, *args, **params)]
        if op in ARRAYWISE:
            return [build.emit(op, args, out.shape, out.dtype, source=source)]
        rule = custom.RULES[label]
        # A user's rule says nothing about a derivative of the function, which has its label.
        if library.is_call_of(rule.target, eqn, closed, elementwise=rule.slopes is not None):
            return _kept_whole(custom.OP, eqn, args, source)
    package, name = internals.function_name(closed)
    if package != "jax":
        return _import(closed, args, source if package else None)
    if library.is_search(name, eqn, closed):
        return _kept_whole(name, eqn, args, source)
    expansion = library.replacement(name, eqn, closed, args)
    if expansion and _is_real(eqn) and (outputs := _expand(expansion, eqn, args, source)):
        return outputs
    # JAX traces its own functions once, so the lines recorded inside them may be stale.
    return _import(closed, args, source)


def _linear_solve(eqn: Equation, args: list[Node], source: Source) -> list[Node]:
    """A solver that pivots has no enclosure, so the system is solved from its matrix."""
    solver, solver_args = internals.linear_solver(eqn, args)
    pivots = any(node.op == "lu" for node in ancestors(solver_args[:-1]))
    if not pivots or len(eqn.outvars) > 1 or args[-1].size > _LARGEST_OPERATOR:
        return _import(solver, solver_args, source)
    operator, operands = internals.linear_operator(eqn, args)
    shapes = internals.linear_operator(eqn, internals.argument_shapes(eqn))[1]
    closed = jax.make_jaxpr(partial(library.solve_operator, operator))(*shapes)
    return _import(closed, operands, source)


def _cond(eqn: Equation, args: list[Node], source: Source) -> list[Node]:
    """Every branch is evaluated and one is selected, as `vmap` would have it."""
    which, *operands = args
    branches = eqn.params["branches"]
    # The index of `lax.platform_dependent` is a constant: JAX has computed it for this device.
    known = (internals.passing_branch(eqn), build.number(which))
    chosen = next((k for k in known if k is not None), None)
    if chosen is not None:
        return _import(branches[min(max(chosen, 0), len(branches) - 1)], operands)
    outputs = [_import(branch, operands) for branch in branches]
    return [tightened("select_n", which, *cases) for cases in zip(*outputs, strict=True)]


def _scan(eqn: Equation, args: list[Node], source: Source) -> list[Node]:
    first, count = internals.scan_layout(eqn)
    closed, length, reverse = eqn.params["jaxpr"], eqn.params["length"], eqn.params["reverse"]
    body = _as_program(closed, in_loop=True)
    if not 0 < length * (len(body.nodes) + 1) <= _LONGEST_UNROLLED:
        if body.partial or any(arg.partial for arg in args):
            body = _as_program(closed, undefined=True, in_loop=True)
        params = dict(body=body, consts=first, carries=count, length=length, reverse=reverse)
        loop = build.emit("scan", args, (), None, params, source=source)
        return build.results(loop, avals(eqn.outvars))
    carry, rows = args[first : first + count], {}
    for k in range(length)[:: -1 if reverse else 1]:
        row = [inline(lax.index_in_dim, x, index=k, keepdims=False) for x in args[first + count :]]
        out = _import(closed, [*args[:first], *carry, *row])
        carry, rows[k] = out[:count], out[count:]
    columns = zip(*(rows[k] for k in range(length)), strict=True)
    return [*carry, *(inline(_stack, *column) for column in columns)]


def _stack(*rows: Array) -> Array:
    return jnp.stack(rows)


def _while(eqn: Equation, args: list[Node], source: Source) -> list[Node]:
    split = eqn.params["cond_nconsts"]
    first = split + eqn.params["body_nconsts"]
    undefined = any(arg.partial for arg in args) or _as_program(eqn.params["body_jaxpr"]).partial
    inputs = tuple(build.variable(arg.shape, arg.dtype, undefined, in_loop=True) for arg in args)
    test = import_jaxpr(eqn.params["cond_jaxpr"], inputs[:split] + inputs[first:])
    body = import_jaxpr(eqn.params["body_jaxpr"], inputs[split:])
    if test[0].shape:
        return _kept_whole("batched while", eqn, args, source)
    programs = dict(test=Program(inputs, tuple(test)), body=Program(inputs, tuple(body)))
    params = dict(**programs, consts=first, carries=len(body))
    return build.results(build.emit("while", args, (), None, params, source=source), body)


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while, "custom_linear_solve": _linear_solve}
