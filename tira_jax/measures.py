"""Differentiable measures of boxes, for losses and for `verify`.

Each takes a box with any leading axes, such as `result.box` or the `result.boxes` of a tube, and
gives one number for each box. The leading axes of all arguments broadcast. A plain array is a
point, so a margin can be `verify`'s too: `margin=lambda t, x: margin_inside(x, safe)`.

A failed box is the whole space. Its measure is infinite with a gradient of zero, so that it does
not spoil the gradients of its batch. A bound that is NaN counts as infinite.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from .checks import Numbers
from .interval import Interval, as_interval, between
from .result import Result
from .settings import usual_promotion

__all__ = ["log_volume", "margin_below", "margin_inside", "margin_outside"]


@usual_promotion()
def log_volume(box: Interval | Numbers, *, floor: float | None = None) -> Float[Array, "*batch"]:
    """The sum of the logarithms of the widths.

    A width below `floor` counts as `floor`, so a flat box has a finite value and gradient. By
    default it is about 2e-12 in float64 and 6e-6 in float32, where widths are mostly rounding.
    """
    width = _read(box).width
    least = float(jnp.finfo(width.dtype).eps) ** 0.75 if floor is None else floor
    if isinstance(floor, int | float) and not floor > 0:
        raise ValueError(f"floor must be a width above 0, but it is {floor}.")
    bounded = jnp.isfinite(width)
    logarithms = jnp.log(jnp.maximum(jnp.where(bounded, width, 1), least))
    return jnp.where(bounded.all(-1), logarithms.sum(-1), jnp.inf).astype(width.dtype)


@usual_promotion()
def margin_inside(box: Interval | Numbers, safe: Interval) -> Float[Array, "*batch"]:
    """How far the box is from the nearest side of `safe`: at least 0 exactly if it lies inside.

    An infinite side of `safe` asks for nothing.
    """
    bounds = _read(box)
    safe = _region(safe, "safe", bounds)
    slacks = bounds.lower - safe.lower, safe.upper - bounds.upper
    return _settled(_least(slacks, safe, box), box, bounds)


@usual_promotion()
def margin_outside(box: Interval | Numbers, obstacle: Interval) -> Float[Array, "*batch"]:
    """The widest gap between the box and `obstacle` along one axis.

    It is 0 if they only touch. If they overlap it is negative: minus the shortest move along one
    axis that parts them. Give the obstacle infinite sides on the axes that do not matter.
    """
    bounds = _read(box)
    obstacle = _region(obstacle, "obstacle", bounds)
    depths = bounds.upper - obstacle.lower, obstacle.upper - bounds.lower
    return _settled(0 - _least(depths, obstacle, box), box, bounds)


@usual_promotion()
def margin_below(
    box: Interval | Numbers, normal: Numbers, offset: Numbers
) -> Float[Array, "*batch"]:
    """The least of `offset - normal @ x` over the box: at least 0 exactly if it lies in the
    half-space `normal @ x <= offset`. It is a distance if `normal` has length 1."""
    bounds = _read(box)
    if isinstance(normal, Interval) or isinstance(offset, Interval):
        raise TypeError("normal and offset must be exact numbers, not Intervals.")
    normal = jnp.atleast_1d(as_interval(normal, "normal").lower)
    offset = as_interval(offset, "offset").lower
    _check_shape("normal", normal.shape, bounds.shape)
    _check_shape("offset", (*offset.shape, normal.shape[-1]), (bounds.lower * normal).shape)
    if not isinstance(box, Interval):
        return (offset - (normal * bounds.lower).sum(-1)).astype(bounds.dtype)
    corner = jnp.where(normal > 0, bounds.upper, bounds.lower)
    bounded = jnp.isfinite(corner)
    margin = offset - (normal * jnp.where(bounded, corner, 0)).sum(-1)
    escapes = (~bounded & (normal != 0)).any(-1) & (offset != jnp.inf)
    return _settled(jnp.where(escapes, -jnp.inf, margin), box, bounds)


def _read(box: Interval | Numbers) -> Interval:
    if isinstance(box, Result) or box is None:
        raise TypeError(
            "A measure takes a box or a point. Pass result.box, or the result.boxes of a tube or "
            "of reach(..., ts=...)."
        )
    if not isinstance(box, Interval):
        point = jnp.atleast_1d(as_interval(box).lower)
        return between(point, point)
    lower, upper = jnp.atleast_1d(box.lower, box.upper)
    return between(
        jnp.where(jnp.isnan(lower), -jnp.inf, lower), jnp.where(jnp.isnan(upper), jnp.inf, upper)
    )


def _region(value: Interval | Numbers, name: str, box: Interval) -> Interval:
    region = as_interval(value, name)
    if isinstance(value, list | tuple) and region.ndim > 1:
        raise TypeError(f"{name} must be a box. Write Interval(lower, upper).")
    if region.ndim:
        _check_shape(name, region.shape, box.shape)
    return region


def _check_shape(name: str, shape: tuple[int, ...], boxes: tuple[int, ...]) -> None:
    if shape[-1] != boxes[-1]:
        raise ValueError(
            f"{name} has {shape[-1]} entries but the box has {boxes[-1]}. Give one for each "
            "state, or choose the states with box[..., :k]."
        )
    if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], boxes[::-1], strict=False)):
        raise ValueError(
            f"The leading axes of {name}, {shape[:-1]}, do not broadcast with the box's, "
            f"{boxes[:-1]}. To pair every box with each, pass box[..., None, :]."
        )


def _least(slacks: tuple[Array, Array], region: Interval, box: Interval | Numbers) -> Array:
    """The least of the slacks to the lower and the upper sides, leaving out the infinite sides."""
    sides = region.lower != -jnp.inf, region.upper != jnp.inf
    counted = jnp.concatenate([jnp.broadcast_to(side, slacks[0].shape) for side in sides], -1)
    values = jnp.concatenate(slacks, -1)
    # A point may be a Taylor model, which has no range once it is infinite.
    far = jnp.inf if isinstance(box, Interval) else jnp.finfo(values.dtype).max / 16
    return jnp.where(counted.any(-1), jnp.where(counted, values, far).min(-1), jnp.inf)


def _settled(margin: Array, box: Interval | Numbers, bounds: Interval) -> Array:
    """In the box's dtype, and with no gradient where it is infinite."""
    if isinstance(box, Interval):
        infinite = jnp.where(margin > 0, jnp.inf, -jnp.inf)
        margin = jnp.where(jnp.isfinite(margin), margin, infinite)
    return margin.astype(bounds.dtype)
