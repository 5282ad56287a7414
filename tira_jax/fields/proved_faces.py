"""Bounds on `f` over the faces of a box, with rounding enclosed."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.bounds import choose
from ..arithmetic.rounded import rounded
from ..arithmetic.rounded.outward import normal
from ..fusion import once, stacked_once
from ..interval import Interval, between, lift
from ..program import build
from ..program.graph import Node
from ..program.lanes import in_lanes
from . import scalar_programs
from .coloured import Coloured
from .dynamics import Dynamics, each_lane
from .structure import structure


def face_speeds(f: Dynamics, t: Interval, x: Interval, p: Interval, faces: Interval) -> Array:
    """The least `f[i]` where `x[i]` is in `faces[0, i]`, and the greatest where it is in
    `faces[1, i]`. The other states are anywhere in `x`."""
    if x.ndim > 1:
        return _on_tile(f, t, x, p, faces)
    n, p, parameters = f.n, normal(p), f.enclosed_parameters()
    scalar = scalar_programs.strict_values(f.program)
    if scalar is None:
        with build.strictly():
            split = structure(f.program.strict)
        return Coloured.on(split, [t, x, p, *parameters], rounded).faces(faces)
    # Each face is a lane, so `f` is traced and compiled only once.
    own = np.tile(np.eye(n, dtype=bool), 2)
    states = choose(own, jax.tree.map(jnp.ravel, faces)[None], x[:, None])
    inputs = [t, *(states[k] for k in range(n)), *(p[k] for k in range(len(p))), *parameters]
    one = jnp.where(t.lower <= t.upper, 1, np.nan)
    moving = scalar.downstream(scalar.inputs[1 : 1 + n])

    def held(node: Node, *args: Any) -> Any:
        """XLA copies cheap operations into every kernel that uses them, but never a division."""
        y = in_lanes(rounded)(node, *args)
        if node in moving and build.is_float(node) and node.op not in ("add", "sub", "neg"):
            return between(*(jnp.stack([lift(y).lower, lift(y).upper]) / one.astype(node.dtype)))
        return y

    found = map(lift, scalar.evaluate(held, inputs))
    rates = jax.tree.map(lambda *y: jnp.stack([jnp.broadcast_to(row, 2 * n) for row in y]), *found)
    outward = jnp.where(np.arange(2 * n) < n, rates.lower, rates.upper)
    return jnp.where(own, outward, 0).sum(0).reshape(2, n)


def _on_tile(f: Dynamics, t: Interval, x: Interval, p: Interval, faces: Interval) -> Array:
    """The boxes are the lanes, so each face computes only its own component."""
    program = scalar_programs.strict_faces(f.program)
    if program is None:
        return each_lane(partial(face_speeds, f), t, x, p, faces)
    moving = program.downstream(program.inputs[1 : 1 + 3 * f.n])

    def held(node: Node, *args: Any) -> Any:
        y = in_lanes(rounded)(node, *args)
        return once(y) if node in moving and node.op not in ("add", "sub", "neg") else y

    x, faces = once((x, faces))
    inputs = [t, *x, *faces[0], *faces[1], *normal(p), *f.enclosed_parameters()]
    found = [lift(y) for y in program.evaluate(held, inputs)]
    speeds = [y.lower for y in found[: f.n]] + [y.upper for y in found[f.n :]]
    return stacked_once([jnp.broadcast_to(y, x.shape[1:]) for y in speeds]).reshape(faces.shape)
