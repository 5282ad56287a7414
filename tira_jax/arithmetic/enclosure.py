"""`enclose`: the interval extension of a JAX function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jaxtyping import PyTree

from ..interval import Interval
from ..program.graph import Program
from ..program.reading.tracing import trace
from ..settings import usual_promotion
from .interval import enclosing
from .interval.bounds import Value, as_box
from .rounded import rounded
from .rounded.outward import normal


def enclose(fn: Callable[..., Any], *, rounding: bool = False) -> Callable[..., Any]:
    """Turn a JAX function into one that bounds its range over boxes.

    The new function takes an `Interval` wherever `fn` takes an array, and takes plain
    arrays as exact values. It returns an `Interval` in place of each array that `fn`
    returns. Rounding error is neglected, unless `rounding` is set: then the bounds hold the
    exact real value of `fn`, with its constants taken as the floats that they are.

    A box partly outside a function's domain is clipped to it, and one wholly outside gives
    NaN. An operation with no rule raises `UnsupportedOperationError`.

    `fn` is traced at every call, and compiled again only if it computes something else: new
    arrays and floats as arguments compile nothing, and a new Python integer does.
    """
    if not callable(fn):
        raise TypeError(f"enclose takes a function, but got {fn!r}. Write enclose(fn)(box).")

    @usual_promotion()
    def enclosure(*args: PyTree, **kwargs: PyTree) -> PyTree:
        program, inputs, outputs = trace(_call, (), (fn, args, kwargs))
        boxes = enclose_program(program.strict if rounding else program, rounding, inputs)
        return jax.tree.unflatten(jax.tree.structure(outputs), boxes)

    return enclosure


def _call(_: tuple[()], code: PyTree) -> PyTree:
    fn, args, kwargs = code
    return fn(*args, **kwargs)


@partial(jax.jit, static_argnums=(0, 1))
def enclose_program(program: Program, rounding: bool, inputs: Sequence[Value]) -> list[Interval]:
    """The outputs of a program in interval arithmetic."""
    inputs = list(map(normal, inputs)) if rounding else inputs
    outputs = program.evaluate(rounded if rounding else enclosing, inputs)
    return list(map(as_box, outputs))
