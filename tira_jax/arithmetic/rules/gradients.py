"""Keep the gradients of bounds finite.

Rules compute several cases and select one, and so do users. Reverse mode multiplies the
zero cotangent of an unused case by its slope, which gives NaN if that slope is infinite.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..interval import lift


def with_finite_slopes(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    args: Sequence[Any],
    lifted: bool = False,
) -> Any:
    """Call an elementwise function, with each slope that is not finite taken as zero.

    With `lifted`, exact arguments reach it as intervals.
    """
    return _guarded(function, tuple(params.items()), lifted)(*args)


@cache
def _guarded(function: Callable[..., Any], params: Any, lifted: bool) -> Callable[..., Any]:
    def plain(*args: Any) -> Any:
        shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(args)))
        result = function(*(map(lift, args) if lifted else args), **dict(params))
        return jax.tree.map(lambda bound: jnp.broadcast_to(bound, shape), result)

    guarded = jax.custom_jvp(plain)

    def derivative(args: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        result = guarded(*args)
        total = jax.tree.map(jnp.zeros_like, result)
        for k, tangent in enumerate(jax.tree.leaves(tangents)):
            if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                continue

            def along(leaf: Any, k: int = k) -> Any:
                return plain(*jax.tree.unflatten(tree, [*leaves[:k], leaf, *leaves[k + 1 :]]))

            slopes = jax.jvp(along, (leaves[k],), (jnp.ones_like(leaves[k]),))[1]
            total = jax.tree.map(
                lambda sum_, slope, d=tangent: sum_ + jnp.where(jnp.isfinite(slope), slope, 0) * d,
                total,
                slopes,
            )
        return result, total

    guarded.defjvp(derivative, symbolic_zeros=True)
    # Under `jit`, a rule is traced once for each set of shapes and not once for each use.
    return jax.jit(guarded)
