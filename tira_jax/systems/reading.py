"""Read a system's `f`, and say what is wrong with it if it cannot be used."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import DTypeLike, PyTree

from ..fields.dynamics import Dynamics
from ..fields.structure import with_constants
from ..interval import is_interval
from ..layout import Layout, Layouts, ShapeError, is_tree
from ..program.build import constant, number
from ..program.graph import Node, Program
from ..program.reading.tracing import Recorded, record, user_line
from . import feedback
from .calls import call_controller, call_dynamics, call_plant
from .closed_loop import ClosedLoop
from .hybrid import HybridSystem
from .impulsive import ImpulsiveSystem
from .inputs import Given, state_and_input
from .linear import LinearSystem
from .system import AbstractSystem

_BUILD_IN_INDICES_ABOVE = 64


class _Shapes(NamedTuple):
    """The shapes of the boxes, with their batch axes, and the dtypes of times and of states."""

    x: tuple[int, ...]
    p: tuple[int, ...]
    time_dtype: DTypeLike
    dtype: DTypeLike
    layouts: Layouts

    def arguments(self, matrix: str = "") -> tuple[jax.ShapeDtypeStruct, ...]:
        """`(t, x, p)` as a function gets them. The box named `matrix` keeps two axes."""
        x, p = self.x[-2 if matrix == "x0" else -1 :], self.p[-2 if matrix == "p" else -1 :]
        boxes = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in (x, p))
        return jax.ShapeDtypeStruct((), self.time_dtype), *boxes


def read_system(
    system: AbstractSystem, x: PyTree, p: PyTree, args: PyTree, switching: bool, name: str = "x0"
) -> tuple[Given, Dynamics, Dynamics | None]:
    """The boxes, the dynamics, and the map at a switch if there is one and `switching` allows it.

    The state of a system that switches includes what is held between switches.
    """

    def read(x: PyTree, p: PyTree) -> tuple[Given, Dynamics, Dynamics | None]:
        given = state_and_input(x, p, name)
        _check(system, args)
        dtypes, layouts = (time_dtype(system, given.x.dtype), given.x.dtype), given.layouts
        if isinstance(system, LinearSystem):
            # Its matrices act on the vectors, whatever names those have.
            given, layouts = (
                given._replace(p=system.with_entries(given.x, given.p, name)),
                Layouts(),
            )
            if system.entries is not None:
                given = given._replace(layouts=Layouts(given.layouts.x))
        shapes = _Shapes(given.x.shape, given.p.shape, *dtypes, layouts)
        return given, *_read_programs(system, shapes, args, switching)

    # A NamedTuple of plain numbers is also a sequence. It stays a vector if `f` takes it as one.
    vectors = [tuple(v) if _is_named_numbers(v) else v for v in (x, p)]
    plain = not any(map(is_tree, vectors))
    if plain and any(map(_is_named_numbers, (x, p))):
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            return read(*vectors)
    return read(x, p)


def _is_named_numbers(value: object) -> bool:
    if not isinstance(value, tuple) or not is_tree(value):
        return False
    return all(not is_interval(part) and getattr(part, "ndim", 0) == 0 for part in value)


def _read_programs(
    system: AbstractSystem, shapes: _Shapes, args: PyTree, switching: bool
) -> tuple[Dynamics, Dynamics | None]:
    if system.switches and not switching:
        raise TypeError(
            f"This needs one f that holds at all times, and this {type(system).__name__} switches. "
            "reach, tube, refine, verify, compare and sweep accept it."
        )
    if isinstance(system, ImpulsiveSystem):
        return _read_map("f", system.f, shapes, args), _read_map("jump", system.jump, shapes, args)
    if not isinstance(system, ClosedLoop):
        name = f"the mode {system.start!r}" if isinstance(system, HybridSystem) else "f"
        return _read_map(name, system.f, shapes, args), None
    plant, controller = _read_loop(system, shapes, args)
    if not system.switches:
        program = feedback.closed(plant.recording, controller.recording)
        return _dynamics(program, plant.inputs[4:] + controller.inputs[2:]), None
    sampling = feedback.sampling(controller.recording, plant.inputs[3].size, shapes.p[-1])
    holding = feedback.holding(plant.recording, system.discrete)
    return _dynamics(holding, plant.inputs[4:]), _dynamics(sampling, controller.inputs[2:])


def _check(system: AbstractSystem, args: object) -> None:
    if not isinstance(system, AbstractSystem):
        if hasattr(system, "dt"):
            raise TypeError(
                f"Expected a system, but got a {type(system).__name__}. Pass "
                "LinearSystem.from_state_space(model)."
            )
        raise TypeError(
            f"Expected a system, but got {system!r}. Wrap the dynamics in ContinuousSystem(f) "
            "or DiscreteSystem(f)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the extra arguments of f: write args=(value,).")
    if args and isinstance(system, LinearSystem):
        raise TypeError("A LinearSystem takes no args. Put what acts on it in B and p.")


def _read_map(name: str, f: Callable[..., PyTree], shapes: _Shapes, args: PyTree) -> Dynamics:
    call = partial(call_dynamics, name)
    recording, inputs, _ = _read(name, "xp", call, lambda *txp: (*txp, tuple(args)), f, shapes)
    return _dynamics(recording.program, inputs[3:])


def _read_loop(system: ClosedLoop, shapes: _Shapes, args: PyTree) -> tuple[Recorded, Recorded]:
    """The plant, whose inputs start `t, x, p, u`, and the controller, whose start `t, x`."""
    controller = _read(
        "controller", "x", call_controller, lambda t, x, _: (t, x), system.controller, shapes
    )
    u = jax.ShapeDtypeStruct(controller.outputs.shape, controller.outputs.dtype)
    plant = _read("f", "xpu", call_plant, lambda *txp: (*txp, u, tuple(args)), system.f, shapes)
    return plant, controller


def _read(
    name: str,
    vectors: str,
    call: Callable[..., Any],
    data: Callable[..., Any],
    function: Callable[..., PyTree],
    shapes: _Shapes,
) -> Recorded:
    """Record `call(data(t, x, p), function)`, in which `vectors` names the arguments after `t`."""
    arguments = data(*shapes.arguments())
    if any(map(is_interval, jax.tree.leaves((function, arguments), is_leaf=is_interval))):
        raise TypeError(
            f"args and the fields of {name} are exact values. Put what is uncertain in p."
        )

    def read(matrix: str = "") -> Recorded:
        recorded = record(partial(call, shapes.layouts), data(*shapes.arguments(matrix)), function)
        layouts = (*shapes.layouts, Layout(symbol="u"))[: len(vectors)]
        check_indices(recorded.recording.program, name, layouts)
        return recorded

    try:
        return read()
    except (IndexError, ValueError, TypeError) as error:
        for box, shape in (("x0", shapes.x), ("p", shapes.p))[: len(vectors)]:
            if len(shape) < 2 or str(error).startswith(("The f", f"{name} must")):
                continue
            if shape[-1] == 1:
                raise ValueError(
                    f"{box} has shape {shape}, which is a batch of boxes with one entry each, and "
                    f"{name} does not fit that ({error}) If it is a column vector, flatten it to "
                    f"shape ({shape[-2]},)."
                ) from error
            if _succeeds(partial(read, box)):
                raise ValueError(
                    f"{box} has shape {shape}, which is read as a batch of boxes with {shape[-1]} "
                    f"entries each, but {name} uses it as a matrix. A box is a vector: flatten "
                    f"its bounds to shape ({shape[-2] * shape[-1]},), and write "
                    f"{box[0]}.reshape{shape[-2:]} in {name}."
                ) from error
        if isinstance(error, IndexError):
            sizes = _sizes(name, shapes.x[-1], shapes.p[-1])
            raise ValueError(
                f"{name} indexes beyond an array{user_line(error)}: {error}. {sizes}"
            ) from error
        raise


def _succeeds(attempt: Callable[[], Any]) -> bool:
    try:
        attempt()
    except Exception:
        return False
    return True


def _dynamics(program: Program, parameters: list[Any]) -> Dynamics:
    if program.inputs[1].size > _BUILD_IN_INDICES_ABOVE and any(map(_is_index_array, parameters)):
        # The pattern of a graph's dynamics lies in its edges, so they must be constants.
        fixed = tuple(
            constant(v, jax.typeof(v).dtype) if _is_index_array(v) else None for v in parameters
        )
        program = with_constants(program, fixed)
        parameters = [v for v, node in zip(parameters, fixed, strict=True) if node is None]
    return Dynamics(program, as_parameters(parameters))


def as_parameters(values: list[Any]) -> list[Any]:
    """JAX arrays. Those that are known stay so under `jit`, where a plan may need to read them."""
    with eval_context():
        return [v if isinstance(v, Tracer) else jnp.asarray(v) for v in values]


def _is_index_array(value: Any) -> bool:
    array = isinstance(value, jax.Array | np.ndarray) and not isinstance(value, Tracer)
    return array and value.size > 1 and jnp.issubdtype(value.dtype, jnp.integer)


def time_dtype(system: AbstractSystem, dtype: DTypeLike) -> DTypeLike:
    return jax.dtypes.canonicalize_dtype(int) if system.discrete else dtype


def _sizes(name: str, n: int, m: int) -> str:
    if name == "controller":
        return f"It gets the state alone, which has length {n}. Check the index."
    advice = "Give reach an input box p." if m == 0 else f"Check them against {name}."
    return f"Here x has length {n} and p has length {m}. {advice}"


@lru_cache(maxsize=256)
def check_indices(program: Program, function: str, layouts: tuple[Layout, ...]) -> None:
    """JAX clamps a constant index that is out of bounds, which would bound the wrong system.

    `layouts` are those of the program's inputs after the time.
    """
    vectors = dict(zip(program.inputs[1:], layouts, strict=False))
    for node in program.nodes:
        if node.op != "dynamic_slice" or node.shape != (1,):
            continue
        vector, index = node.args[0], number(node.args[1])
        if index is not None and not 0 <= index < vector.size and (name := _name(vector, vectors)):
            raise ShapeError(
                f"{function} reads beyond the end of {name}: {name} has length {vector.size}. "
                "Check the index."
            )


def _name(node: Node, vectors: dict[Node, Layout]) -> str | None:
    """What the user calls a vector, if it is an argument or a leaf of one."""
    if node in vectors:
        return f"'{vectors[node].leaves[0]}'" if vectors[node].leaves else vectors[node].symbol
    if node.op != "slice" or node.args[0] not in vectors:
        return None
    layout, (start,) = vectors[node.args[0]], node.params["start_indices"]
    starts = itertools.accumulate(map(math.prod, layout.shapes), initial=0)
    return dict(zip(starts, (f"'{leaf}'" for leaf in layout.leaves), strict=False)).get(start)
