"""A system's `f` as a program, with the ways in which methods evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..arithmetic.affine.arithmetic import LinearBounds, expanded, part
from ..arithmetic.affine.form import AffineArray, Frame
from ..arithmetic.interval import enclosing
from ..arithmetic.interval.sine import with_fast_sine
from ..arithmetic.rounded import rounded
from ..arithmetic.rounded.outward import as_typed, normal
from ..autodiff.rows import rows
from ..fusion import stacked_once
from ..interval import Interval, between, lift
from ..program.analysis.derivative import tangent_program
from ..program.build import variable
from ..program.graph import Arithmetic, Program
from ..program.lanes import in_lanes
from ..program.operations import apply
from . import scalar_programs
from .coloured import Coloured, for_each, layered_slopes
from .structure import Structure, structure

Time = ArrayLike | Interval
"""An instant, or a span of time."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dynamics:
    """`f(t, x, p)` with its extra arguments bound.

    Most methods here take `p` and return a function of `t` and `x`, having done once the
    work that depends on neither. `x` and `p` may have a trailing axis of lanes, each a
    problem of its own, and `t` may then have one value for each lane.
    """

    program: Program = field(metadata={"static": True})
    parameters: list[PyTree]
    written_in: np.dtype | None = field(
        default=None, metadata={"static": True, "identifies": False}
    )
    """The dtype to which its numbers were rounded, if it now computes in a wider one."""

    def enclosed_parameters(self) -> list[PyTree]:
        """For arithmetic that encloses rounding."""
        if self.written_in is None:
            return list(map(normal, self.parameters))
        return [as_typed(x, self.written_in) for x in self.parameters]

    @property
    def n(self) -> int:
        return self.program.inputs[1].size

    @property
    def is_small(self) -> bool:
        """Whether it is evaluated scalar by scalar."""
        return scalar_programs.faces(self.program) is not None

    @property
    def structure(self) -> Structure:
        return structure(self.program)

    @property
    def is_sparse(self) -> bool:
        """Whether it is too large for scalars, and has a pattern to exploit."""
        return self.n > scalar_programs.MOST_ENTRIES and self.structure.pattern is not None

    def require_rules(self, derivatives: int = 0, rounding: bool = False) -> None:
        """Raise `UnsupportedOperationError` unless `f` and so many derivatives can be enclosed."""
        _try_enclosing(self.program.strict if rounding else self.program, derivatives, rounding)

    def at(self, p: Array, true_slopes: bool = False) -> Callable[[Time, Array], Array]:
        """The value at a point. Without `true_slopes`, one that is not finite counts as zero."""
        return self._values(apply if true_slopes else enclosing, p)

    def over(self, p: Interval) -> Callable[[Time, Interval], Interval]:
        """The range over a box."""
        values = self._values(enclosing, p)
        return lambda t, x: lift(values(t, x))

    def on_faces(self, p: Interval) -> Callable[[Time, Interval, Array], Array]:
        """The least `f[i]` where `x[i] = pins[0, i]`, and the greatest where it is `pins[1, i]`."""
        scalar = scalar_programs.faces(self.program)
        if scalar is None:

            def faces(t: Time, x: Interval, p: Interval, pins: Array) -> Array:
                return self.coloured(t, x, p).faces(pins)

            return lambda t, x, pins: each_lane(faces, t, x, p, pins)
        finish = self._stage(scalar, enclosing, _rows(p))

        def rates(t: Time, x: Interval, pins: Array) -> Array:
            out = [lift(y) for y in finish([t, *_rows(x), *rows(pins.reshape(-1, *x.shape[1:]))])]
            bounds = [y.lower for y in out[: self.n]] + [y.upper for y in out[self.n :]]
            return _stack(bounds, x.shape[1:]).reshape(pins.shape)

        return rates

    def jacobian(self, p: Interval) -> Callable[[Time, Interval], Interval]:
        """Bounds on the dense matrix `[Jx Jp]` over a box."""
        scalar = scalar_programs.jacobian(self.program)
        if scalar is None:
            return lambda t, x: each_lane(self._dense_jacobian, t, x, p)
        finish = self._stage(scalar, enclosing, _rows(p))

        def bounds(t: Time, x: Interval) -> Interval:
            entries = _stack([lift(y) for y in finish([t, *_rows(x)])], x.shape[1:])
            return jax.tree.map(lambda y: y.reshape(self.n, -1, *x.shape[1:]), entries)

        return bounds

    def linear(self, t: Time, center: Array, generators: Array) -> LinearBounds:
        """Linear bounds over a zonotope of states and then inputs. It takes no lanes."""
        value, slopes, error = self.expanded(t, center, Frame(generators.T))
        return LinearBounds(value, slopes.T, error)

    def expanded(self, t: Time, center: Array, frame: Frame) -> tuple[Array, Array, Array]:
        """The parts of an `AffineArray` for `f` over a frame of states and then inputs."""
        n, scalar = self.n, scalar_programs.values(self.program)
        if frame.lanes and scalar and scalar_programs.is_elementwise(self.program):

            def scalars(z: AffineArray) -> list[Any]:
                return [t, *(part(z, k) for k in range(len(center))), *self.parameters]

            found = [
                (y.center, y.slopes, y.radius) for y in expanded(scalar, scalars, center, frame)
            ]
            value, slopes, error = zip(*found, strict=True)
            return stacked_once(value), stacked_once(slopes, 1), stacked_once(error)

        def one(
            t: Time, center: Array, blur: Array | None, generators: Array
        ) -> tuple[Array, Array, Array]:
            def inputs(z: AffineArray) -> list[Any]:
                return [t, part(z, slice(n)), part(z, slice(n, None)), *self.parameters]

            (y,) = expanded(self.program, inputs, center, Frame(generators, blur, frame.curved))
            return y.center, y.slopes, y.radius

        parts = t, center, frame.blur, frame.generators
        if not frame.lanes:
            return one(*parts)
        return jax.vmap(one, (0 if jax.tree.leaves(t)[0].ndim else None, -1, -1, -1), -1)(*parts)

    def components(self, t: Time, points: Array) -> Array:
        """`f[i]` at `points[:, i]`, which hold states and then inputs: `(2, n, n + m, *lanes)`."""
        n, lanes = self.n, points.shape[3:]
        scalar = scalar_programs.components(self.program)
        if scalar is not None:
            inputs = [t, *_rows(points.reshape(-1, *lanes))]
            return _stack(self._stage(scalar, enclosing, [])(inputs), lanes).reshape(2, n, *lanes)

        def one(t: Time, _: PyTree, __: PyTree, points: Array) -> Array:
            flat = points.reshape(2 * n, -1)

            def component(k: Array) -> Array:
                return self.at(flat[k, n:])(t, flat[k, :n])[k % n]

            return for_each(component, 2 * n, n).reshape(2, n)

        return each_lane(one, t, points[0, 0], points[0, 0], points)

    def coloured(self, t: Time, x: Interval, p: Interval) -> Coloured:
        return Coloured.on(self.structure, [t, x, p, *self.parameters])

    def linearised(self, t: Time, x: PyTree, p: PyTree) -> Dynamics:
        """The map from `(dx, dp)` to `Jx dx + Jp dp`, for every Jacobian on the boxes."""
        return Dynamics(_linearised(self.program), [t, x, p, *self.parameters])

    def curvature(self, t: Time, x: Interval, p: Interval) -> Callable[[Any, Any], Interval]:
        """Bounds on the second derivative along two directions among states and inputs."""
        n, inputs = self.n, [t, x, p, *self.parameters]
        finish = _derivative(self.program, 2).stage(with_fast_sine(enclosing), inputs)
        return lambda u, v: lift(jax.tree.map(jnp.asarray, finish([u[:n], u[n:], v[:n], v[n:]])[0]))

    def _stage(self, program: Program, arithmetic: Arithmetic, p: Sequence[Any]) -> Any:
        return program.stage(in_lanes(with_fast_sine(arithmetic)), [*p, *self.parameters])

    def _values(self, arithmetic: Arithmetic, p: PyTree) -> Callable[[Any, Any], Any]:
        scalar = scalar_programs.values(self.program)
        if scalar is not None:
            finish = self._stage(scalar, arithmetic, _rows(p))
            wrap = lift if isinstance(p, Interval) else lambda y: y
            return lambda t, x: _stack([wrap(y) for y in finish([t, *_rows(x)])], x.shape[1:])
        whole = self._stage(self.program, arithmetic, [_transposed(p)])

        def values(t: Time, x: PyTree) -> Any:
            (y,) = whole([t, _transposed(x)])
            return jax.tree.map(lambda y: jnp.broadcast_to(y, x.shape[::-1]).T, y)

        return values

    def _dense_jacobian(self, t: Time, x: Interval, p: Interval) -> Interval:
        colours = np.arange(self.n + len(p), dtype=np.int32)
        return _transposed(layered_slopes(self.program, [t, x, p, *self.parameters], colours))


def _derivative(program: Program, order: int) -> Program:
    """Each order puts a direction for `x` and one for `p` in front of the inputs."""
    for k in range(order):
        program = tangent_program(program, (2 * k + 1, 2 * k + 2))
    return program


@lru_cache(maxsize=64)
def _linearised(program: Program) -> Program:
    tangent = _derivative(program, 1)
    unused_time = variable((), program.inputs[0].dtype)
    return Program((unused_time, *tangent.inputs), tangent.outputs)


@lru_cache(maxsize=256)
def _try_enclosing(program: Program, derivatives: int, rounding: bool) -> None:
    uncertain = program.inputs[1:3]
    program = _derivative(program, derivatives)

    def attempt(*values: PyTree) -> Any:
        pairs = zip(program.inputs, values, strict=True)
        inputs = [lift(x) if v in uncertain else x for v, x in pairs]
        return program.evaluate(rounded if rounding else enclosing, inputs)

    jax.eval_shape(attempt, *(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in program.inputs))


def _rows(x: PyTree) -> list[Any]:
    if isinstance(x, Interval):
        return list(map(between, _rows(x.lower), _rows(x.upper)))
    return rows(x)


def _stack(rows: Sequence[Any], lanes: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda *ys: jnp.stack([jnp.broadcast_to(y, lanes) for y in ys]), *rows)


def _transposed(x: PyTree) -> Any:
    return jax.tree.map(jnp.transpose, x)


def each_lane(function: Callable[..., Any], t: PyTree, x: PyTree, p: PyTree, *rest: PyTree) -> Any:
    """Call a function of one problem on each lane, if there are lanes."""
    if x.ndim == 1:
        return function(t, x, p, *rest)
    axes = (0 if t.ndim else None, -1, -1 if p.ndim > 1 else None, *[-1] * len(rest))
    return jax.vmap(function, axes, -1)(t, x, p, *rest)
