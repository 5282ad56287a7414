"""Softmax and its relatives, found again in the operations that JAX writes them with.

They subtract the largest entry against overflow. That names each entry several times,
which encloses badly, so they are written again in terms of the gaps between entries.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..build import unbroadcast
from ..graph import Node
from .expansions import logaddexp, reduce

_LONGEST = 256
"""The longest softmax that is rewritten, since `n` entries have `n**2` gaps."""


class Match(NamedTuple):
    """An operation equals `function(x, axis=axis)`, broadcast to the operation's shape."""

    function: Callable[..., Array]
    x: Node
    axis: int

    @property
    def is_total(self) -> bool:
        """Whether it is logsumexp, which has one value for the whole axis."""
        return self.function in (_logsumexp, _logsumexp_keeping_axis)


def _floored(x: Array) -> Array:
    """A mask sets entries to `-inf`, and the gap between two of those would be NaN."""
    return jnp.maximum(x, jnp.finfo(x.dtype).min / 4)


def _logsumexp(x: Array, *, axis: int) -> Array:
    return reduce(logaddexp, _floored(x), axes=[axis])


def _logsumexp_keeping_axis(x: Array, *, axis: int) -> Array:
    return jnp.expand_dims(_logsumexp(x, axis=axis), axis)


def _log_share(x: Array, axis: int) -> Array:
    x = jnp.moveaxis(_floored(x), axis, -1)
    gaps = jnp.where(np.eye(x.shape[-1], dtype=bool), 0, x[..., None, :] - x[..., :, None])
    return jnp.moveaxis(-reduce(logaddexp, gaps, axes=[gaps.ndim - 1]), -1, axis)


def _softmax(x: Array, *, axis: int) -> Array:
    return jnp.exp(_log_share(x, axis))


def _log_softmax(x: Array, *, axis: int) -> Array:
    return _log_share(x, axis) + jnp.minimum(x - jnp.finfo(x.dtype).min / 4, 0)


def _without_axis(node: Node, axis: int, rank: int) -> Node | None:
    """The array that `node` spreads along `axis`, if it has length 1 there."""
    if not node.shape:
        return node
    others = tuple(k for k in range(rank) if k != axis)
    if node.op != "broadcast_in_dim" or len(node.shape) != rank or node.shape[axis] != 1:
        return None
    fits = node.args[0].size == node.size
    return node.args[0] if fits and tuple(node.params["broadcast_dimensions"]) == others else None


def _sum_of_exponentials(node: Node) -> tuple[Node, int, bool] | None:
    """`(z, axis, keepdims)` if the node is `sum(exp(z), axis, keepdims=keepdims)`."""
    total = node.args[0] if node.op == "broadcast_in_dim" else node
    if total.op != "reduce_sum" or total.args[0].op != "exp" or len(total.params["axes"]) != 1:
        return None
    (z,), (axis,) = total.args[0].args, total.params["axes"]
    if total is not node and _without_axis(node, axis, len(z.shape)) is not total:
        return None
    return z, axis, total is not node or not total.shape


def _unshifted(z: Node, axis: int) -> tuple[Node, Node | None]:
    """`(x, shift)` with `z = x - shift`, where the shift is the same all along the axis."""
    if z.op == "sub" and z.args[0].shape == z.shape:
        x, shift = z.args
        if not shift.shape or shift.shape[axis] == 1:
            return x, shift
    return z, None


def _normalised(function: Callable[..., Array], z: Node, total: Node) -> Match | None:
    match _sum_of_exponentials(total):
        case (summed, axis, True) if summed is z and 0 < z.shape[axis] <= _LONGEST:
            return Match(function, _unshifted(z, axis)[0], axis)
    return None


def _shifted_back(total: Node, back: Node) -> Match | None:
    found = _sum_of_exponentials(total.args[0] if total.op == "abs" else total)
    if found is None or back.shape != total.shape or not found[0].size:
        return None
    z, axis, _ = found
    x, shift = _unshifted(z, axis)
    if len(total.shape) == len(z.shape):
        return Match(_logsumexp_keeping_axis, x, axis) if shift is back else None
    same = shift is not None and _without_axis(shift, axis, len(z.shape)) is back
    return Match(_logsumexp, x, axis) if same else None


def find(op: str, *args: Node) -> Match | None:
    """What the operation `op` on `args` completes, if anything."""
    args = tuple(map(unbroadcast, args))
    if op == "div" and args[0].op == "exp":
        return _normalised(_softmax, args[0].args[0], args[1])
    if op == "sub" and args[1].op == "log":
        return _normalised(_log_softmax, args[0], args[1].args[0])
    if op == "add" and args[0].op == "log":
        return _shifted_back(args[0].args[0], args[1])
    return None
