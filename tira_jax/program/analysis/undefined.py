"""Make a program's decisions see the points at which what they look at is undefined.

A box is clipped to a function's domain, so a comparison would seem to hold on all of it.
"""

from __future__ import annotations

from functools import lru_cache, partial

import jax.numpy as jnp

from .. import build
from ..build import elementwise as op
from ..graph import Node, Program
from ..operations import COMPARISONS
from ..reading.importer import inline
from ..reading.nan_sources import is_nan
from .signs import may_be_undefined


@lru_cache(maxsize=256)
def seeing_undefined(program: Program) -> Program:
    """Its values at points are the same."""

    def mended(form: Program) -> tuple[Node, ...]:
        return tuple(form.evaluate(partial(_seeing, form.inputs), form.inputs))

    def make_strict() -> Program:
        with build.strictly():
            return Program(program.inputs, mended(program.strict))

    return Program(program.inputs, mended(program), make_strict)


def _seeing(inputs: tuple[Node, ...], node: Node, *args: Node) -> Node:
    new = build.rebuild(node, *args)
    converts = node.op == "convert_element_type" and not build.is_float(node)
    for arg in args if converts or node.op in COMPARISONS else ():
        if build.is_float(arg) and arg.partial and may_be_undefined(Program(inputs, (arg,))):
            from_nan = node.op == "ne" or (converts and node.dtype == bool)
            missing = build.broadcast(is_nan(arg, partial(inline, jnp.any)), node.shape)
            new = op("select_n", missing, new, build.constant(from_nan, node.dtype, node.shape))
    return new
