"""All that depends on the version of JAX: how its equations store their parts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeGuard, TypeVar

import jax
from jax._src import config as _config
from jax._src.interpreters import partial_eval as _partial_eval
from jax.core import ShapedArray, Tracer
from jax.extend import core, source_info_util
from jaxtyping import Array, ArrayLike, PyTree

ClosedJaxpr = core.ClosedJaxpr
Equation = core.JaxprEqn
Literal = core.Literal
Primitive = core.Primitive
Shapes = tuple[jax.ShapeDtypeStruct, ...]
Source = source_info_util.SourceInfo | None
"""Where the user wrote an operation, if that is known."""
T = TypeVar("T")

QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    # Arrays are small, so a library call or a second thread costs more than it saves.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""Options of XLA that halve the time to compile a small program, and do not slow it down."""
if jax.__version_info__[:2] == (0, 10):
    QUICK_CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

BRIEF_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    # XLA then calls a library for each matrix product, and writes no code for it.
    "xla_cpu_multi_thread_eigen": True,
}
"""Further ones that halve it again, and double the time to run."""

TILE_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""Options for tiles that the library shares out among threads itself."""
ONE_KERNEL = {"inlineable": "false", "xla_cpu_small_call": "true"}
"""The attributes of a call that XLA compiles to one function, as it does a small loop."""
HAS_ONE_KERNEL = jax.__version_info__[:2] <= (0, 12)
"""It is not a public interface, so it is used only up to the last version that was tested."""

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    # The function that is evaluated is bounded, whatever derivative the user attached.
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def open_jaxpr(closed: ClosedJaxpr | core.Jaxpr) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and the values of its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def is_jaxpr(value: object) -> TypeGuard[ClosedJaxpr]:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_literal(value: object) -> bool:
    """Whether this is JAX's wrapper for a NumPy array, which in some versions is not one."""
    return type(value).__name__ == "TypedNdArray"


def bodies(eqn: Equation) -> list[Any]:
    """The jaxprs among the parameters of `eqn`."""
    if eqn.primitive.name == "call_hi_primitive":
        return [callee(eqn)]
    groups = (value if isinstance(value, tuple) else (value,) for value in eqn.params.values())
    return [value for group in groups for value in group if is_jaxpr(value)]


def callback_parts(value: Any) -> tuple[Any, Any] | None:
    """For the parameter of a `pure_callback`: the Python function, and how it takes arguments."""
    return (value.callback_func, value.in_tree) if hasattr(value, "callback_func") else None


def callee(eqn: Equation) -> ClosedJaxpr | None:
    """The jaxpr that `eqn` merely calls, if it does."""
    name = eqn.primitive.name
    if name in _CALLS:
        return eqn.params[_CALLS[name]]
    if name == "call_hi_primitive":
        high = eqn.params["_prim"]

        def expand(*flat: Array) -> PyTree:
            return high.expand(*jax.tree.unflatten(high.in_tree, flat))

        return jax.make_jaxpr(expand)(*argument_shapes(eqn))
    return None


def avals(variables: Iterable[Any]) -> list[ShapedArray]:
    """The shape and dtype of each variable of a jaxpr."""
    return [var.aval for var in variables]


def argument_shapes(eqn: Equation) -> Shapes:
    given = avals(eqn.invars)
    return tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in given)


def function_name(closed: ClosedJaxpr) -> tuple[str, str]:
    """The package ("jax", "equinox" or "") and the name of the function behind a jaxpr."""
    name, _, path = (open_jaxpr(closed)[0].debug_info.func_src_info or "").partition(" at ")
    if path.startswith(_JAX_FOLDER):
        return "jax", name
    return "equinox" if f"{os.sep}equinox{os.sep}" in path else "", name


def argument_names(closed: ClosedJaxpr) -> tuple[str, ...]:
    return tuple(open_jaxpr(closed)[0].debug_info.arg_names or ())


def call_jaxpr(closed: ClosedJaxpr, *args: ArrayLike) -> list[Array]:
    return core.jaxpr_as_fun(closed)(*args)


def scan_layout(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's arguments are constants, and how many are carries."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    consts, carries, _ = eqn.params["ft_in"].unpack()
    return len(consts), len(carries)


def linear_solver(eqn: Equation, args: Sequence[T]) -> tuple[ClosedJaxpr, list[T]]:
    """The jaxpr that a `custom_linear_solve` evaluates, and its arguments."""
    lengths = eqn.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    return eqn.params["jaxprs"].solve, [*args[start : start + lengths.solve], *args[sum(lengths) :]]


def linear_operator(eqn: Equation, args: Sequence[T]) -> tuple[ClosedJaxpr, list[T]]:
    """The jaxpr that a `custom_linear_solve` inverts, its constants, and the right-hand side."""
    lengths = eqn.params["const_lengths"]
    return eqn.params["jaxprs"].matvec, [*args[: lengths.matvec], *args[sum(lengths) :]]


def passing_branch(eqn: Equation) -> int | None:
    """For the choice that `equinox.error_if` makes, the branch that raises no error."""
    names = [function_name(branch) for branch in eqn.params["branches"]]
    return 0 if names[1:] == [("equinox", "handle_error")] else None


def load_lapack() -> None:
    """JAX does this as it lowers a call of LAPACK. Stored code would crash without it."""
    from jaxlib import lapack

    lapack._lapack.initialize()  # pyright: ignore


def source_line(source: Source) -> str:
    """`file:line` of the user's code, or "" if it is unknown."""
    return source_info_util.summarize(source) if source is not None else ""


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return isinstance(jax.lax.iota("int32", 1), Tracer)


def vmapped_size(tree: PyTree) -> int:
    """The batch size that the enclosing `vmap`s give these values, read from their tracers."""

    def copies(value: object) -> int:
        if not isinstance(value, Tracer):
            return 1
        inner: Any = getattr(value, "val", None) if hasattr(value, "batch_dim") else None
        if inner is None:
            return copies(getattr(value, "primal", None))
        return copies(inner) * (inner.size // max(value.size, 1))

    return max(1, *map(copies, jax.tree.leaves(tree)))


class RememberedTrace(NamedTuple):
    """An entry of JAX's cache of traces."""

    function: Callable[[], object]
    """A weak reference to it."""
    place: str
    """Its name, file and line."""
    token: Any
    """The value that a `jax.make_user_context` had."""


def is_in_jax(place: str) -> bool:
    return place.partition(" at ")[2].startswith(_JAX_FOLDER)


def traces_made() -> int | None:
    """How many functions JAX has traced so far, or None if this version does not tell."""
    try:
        return _partial_eval.trace_to_jaxpr.cache_info().misses  # pyright: ignore
    except AttributeError:
        return None


def remembered_traces(token: object) -> list[RememberedTrace] | None:
    """The traces under tokens like the one now in force, or None if this version does not tell."""
    try:
        index = [value is token for value in _config.trace_context()].index(True)
        return [
            RememberedTrace(function, _place(arguments), context[index])
            for function, context, arguments, _ in _partial_eval.trace_to_jaxpr.cache_keys()  # pyright: ignore
            if len(context) > index and type(context[index]) is type(token)
        ]
    except (AttributeError, TypeError, ValueError):
        return None


def _place(arguments: Sequence[Any]) -> str:
    return next((x.func_src_info or "" for x in arguments if hasattr(x, "func_src_info")), "")


def forget(functions: Iterable[Callable[[], object]]) -> None:
    """Drop the traces of these weakly referenced functions. No compiled code is lost."""
    for reference in functions:
        if (function := reference()) is not None:
            _partial_eval.trace_to_jaxpr.evict_weakref(function)  # pyright: ignore
