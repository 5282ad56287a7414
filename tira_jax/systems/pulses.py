"""Notice what `f` does in time between the instants at which a solver looks at it.

An adaptive solver on a quiet stretch takes long steps, and can step over a short pulse
without any error estimate showing it. Enclosing the parts of `f` that depend on time alone,
over the whole step, reveals it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.build import is_float
from ..arithmetic.custom import UnsupportedOperationError
from ..arithmetic.graph import Program
from ..arithmetic.interval import between, lift
from ..arithmetic.operations import MOVES, apply
from ..arithmetic.rules import enclosing
from .dynamics import Dynamics


@lru_cache(maxsize=256)
def _signals(program: Program) -> Program | None:
    """The nodes that depend on time, and not on the state or the input."""
    t, x, p, *parameters = program.inputs
    timed, uncertain = program.downstream([t]), program.downstream([x, p])
    nodes = [node for node in program.nodes if node in timed and node not in uncertain]
    nodes = [node for node in nodes if node.dtype is not None and node.op not in MOVES]
    signals = Program((t, *parameters), tuple(nodes))

    def attempt(start: Any, *values: Any) -> Any:
        return signals.evaluate(enclosing, [between(start, start + 1), *values])

    try:
        jax.eval_shape(attempt, *(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in signals.inputs))
    except UnsupportedOperationError:
        return None
    return signals if nodes else None


def pulse_detector(dynamics: Dynamics) -> Callable[[Array, Array], Array] | None:
    """A test of whether `f` may switch or peak unseen between two times. None if it never does."""
    signals = _signals(dynamics.program)
    if signals is None:
        return None
    parameters = jax.lax.stop_gradient([jnp.asarray(x) for x in dynamics.parameters])

    def hidden(start: Array, end: Array) -> Array:
        ranges = signals.evaluate(enclosing, [between(start, end), *parameters])
        times = jnp.linspace(start, end, 3)
        samples = jax.vmap(lambda t: signals.evaluate(apply, [t, *parameters]))(times)
        found = jnp.array(False)
        for node, box, seen in zip(signals.outputs, map(lift, ranges), samples, strict=True):
            if is_float(node):
                # A little overestimation is the arithmetic's own.
                found |= (box.width > 8 * jnp.ptp(seen, 0) + 0.01 * jnp.abs(seen[1])).any()
            else:
                found |= (box.lower != box.upper).any()
        return found

    return lambda start, end: (jax.vmap(hidden) if start.ndim else hidden)(start, end)
