"""The `Interval` type."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, DTypeLike

from .checks import Numbers, checked_key, is_traced, positive_integer
from .settings import usual_promotion

_CONCRETE = jax.Array | np.ndarray | np.generic


@jax.tree_util.register_pytree_with_keys_class
class Interval:
    """The closed set of arrays between `lower` and `upper`, entry by entry.

    The last axis is one box, and leading axes are a batch of boxes. Bounds may be
    infinite. Lists, tuples and NumPy arrays are copied, and integers become floats.
    A bound that lacks leading axes is repeated along them.

    Raises:
        ValueError: if the shapes differ, a bound is NaN or `lower` exceeds `upper`.
            Traced values cannot be checked here; `reach` gives them `INVALID_INPUT`.
    """

    __slots__ = ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        # As in JAX, a Python number takes the precision of the array beside it.
        typed = [type(bound) is not float for bound in (lower, upper)]
        low, high = real_array(lower, "lower"), real_array(upper, "upper")
        short, long = sorted((low.shape, high.shape), key=len)
        if long[len(long) - len(short) :] != short:
            raise ValueError(
                f"lower has shape {low.shape} but upper has shape {high.shape}. "
                "Give one lower and one upper bound for each entry."
            )
        if not isinstance(low, Tracer) and not isinstance(high, Tracer):
            _check_order(*np.broadcast_arrays(np.asarray(low), np.asarray(high)))
        dtype = float_dtype(*itertools.compress((low.dtype, high.dtype), typed))
        for name, bound in (("lower", low), ("upper", high)):
            bound = jnp.asarray(bound, dtype)
            if bound.shape != long:
                bound = jnp.broadcast_to(bound, long)
            object.__setattr__(self, name, bound)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def ndim(self) -> int:
        return self.lower.ndim

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def center(self) -> Array:
        """The midpoint; 0 for the whole line."""
        whole = (self.lower == -jnp.inf) & (self.upper == jnp.inf)
        return jnp.where(whole, 0, self.lower / 2 + self.upper / 2)

    @property
    def radius(self) -> Array:
        return self.upper / 2 - self.lower / 2

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def box(self) -> Interval:
        """The box itself. With `support` and `sample`, this lets a box stand for any set."""
        return self

    @usual_promotion()
    def support(self, directions: Numbers) -> Array:
        """For each direction `d`, the greatest `d @ x` in the box, rounded up.

        Directions lie along the last axis. For a batch of boxes, the batch's axes come first.
        """
        lower, upper = jnp.atleast_1d(self.lower, self.upper)
        d = checked_directions(directions, lower.shape[-1], self.dtype)
        shape = (*lower.shape[:-1], *[1] * (d.ndim - 1), -1)
        corner = jnp.where(d > 0, upper.reshape(shape), jnp.where(d < 0, lower.reshape(shape), 0))
        # Each sum rounds once, and so does each product with a factor other than 1.
        roundings = jnp.maximum((d != 0).sum(-1) - ((d == 0) | (abs(d) == 1)).all(-1), 0)
        slack = roundings.astype(d.dtype) * jnp.finfo(d.dtype).eps * jnp.abs(d * corner).sum(-1)
        return (d * corner).sum(-1) + jax.lax.stop_gradient(jnp.nan_to_num(slack))

    @usual_promotion()
    def sample(self, key: Array | int, count: int) -> Array:
        """Uniformly random points, of shape `(count, *self.shape)`."""
        if not is_traced(self) and not np.isfinite([self.lower, self.upper]).all():
            raise ValueError("An unbounded box has no uniformly random points. Give finite bounds.")
        shape = (positive_integer(count, "count"), *self.shape)
        shares = jax.random.uniform(checked_key(key), shape, self.dtype, -1, 1)
        return jnp.clip(self.center + shares * self.radius, self.lower, self.upper)

    @usual_promotion()
    def contains(self, other: Interval | Numbers) -> Bool[Array, "..."]:
        """Whether each box holds the point or box `other`, its boundary included.

        The last axis is reduced and leading axes broadcast, so one box tests many points.
        """
        if not isinstance(other, Interval):
            point = jnp.asarray(real_array(other, "the point"))
            other = between(point, point)
        _check_compatible(self, other)
        inside = (self.lower <= other.lower) & (other.upper <= self.upper)
        return inside.all(-1) if self.ndim else inside

    @usual_promotion()
    def hull(self, other: Interval | Numbers) -> Interval:
        """The smallest box that holds both."""
        other = as_interval(other)
        _check_compatible(self, other)
        return between(jnp.fmin(self.lower, other.lower), jnp.fmax(self.upper, other.upper))

    @usual_promotion()
    def intersect(self, other: Interval | Numbers) -> Interval:
        """The common part. Entries with nothing in common are NaN, the empty set."""
        other = as_interval(other)
        _check_compatible(self, other)
        lower, upper = jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper)
        empty = lower > upper
        return between(jnp.where(empty, jnp.nan, lower), jnp.where(empty, jnp.nan, upper))

    def __getitem__(self, index: Any) -> Interval:
        return between(self.lower[index], self.upper[index])

    def __len__(self) -> int:
        return len(self.lower)

    def __iter__(self) -> Iterator[Interval]:
        return (self[k] for k in range(len(self)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An Interval cannot be changed. Make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return between, (self.lower, self.upper)

    def __repr__(self) -> str:
        bounds = (self.lower, self.upper)
        if any(isinstance(b, Tracer) or not isinstance(b, _CONCRETE) for b in bounds):
            return f"Interval({self.lower!r}, {self.upper!r})"
        indent, (low, high) = " " * len("Interval("), map(np.asarray, bounds)
        # A thin interval gets all its digits, or it would look like a point.
        thin = ((low != high) & np.isclose(low, high, rtol=1e-7, atol=1e-8)).any()
        style: dict[str, Any] = {"threshold": 50, "floatmode": "unique" if thin else None}
        lower, upper = (
            np.array2string(b, separator=", ", prefix=indent, **style) for b in (low, high)
        )
        gap = "\n" + indent if "\n" in lower or len(lower + upper) > 70 else " "
        return f"Interval({lower},{gap}{upper})"

    def tree_flatten_with_keys(self) -> tuple[tuple[Any, ...], None]:
        key = jax.tree_util.GetAttrKey
        return ((key("lower"), self.lower), (key("upper"), self.upper)), None

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.lower, self.upper), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Interval:
        return between(*children)


def between(lower: Any, upper: Any) -> Interval:
    """An `Interval` with no checks and no conversion, for bounds the library computed."""
    box = object.__new__(Interval)
    object.__setattr__(box, "lower", lower)
    object.__setattr__(box, "upper", upper)
    return box


def lift(value: Any) -> Interval:
    """An exact array as an interval of zero width, with no checks."""
    return value if isinstance(value, Interval) else between(value, value)


def as_interval(value: Any, name: str = "the point") -> Interval:
    """A box that a user gave: an `Interval`, or anything array-like as a point."""
    if isinstance(value, Interval):
        return value
    point = real_array(value, name)
    if not isinstance(point, Tracer) and np.isnan(point).any():
        raise ValueError(f"{name} holds NaN. Give a number for every entry.")
    return Interval(point, point)


def checked_directions(directions: Numbers, n: int, dtype: DTypeLike) -> Array:
    array = jnp.asarray(real_array(directions, "directions"), dtype)
    if array.shape[-1:] != (n,):
        raise ValueError(
            f"directions has shape {array.shape}, but the set has {n} states. Give one "
            f"direction with {n} entries, or one to a row."
        )
    return array


def is_interval(value: object) -> bool:
    return isinstance(value, Interval)


def float_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The widest of the floating types given, at least float32; JAX's default if none is."""
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    wide = not floats or any(np.dtype(dtype).itemsize > 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def real_array(value: Any, name: str) -> Any:
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
        try:
            # A copy, because JAX may share the memory of an array that the user changes later.
            value = jnp.asarray(value) if traced else np.array(value)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} is not a rectangular array of numbers. Give every row the same length."
            ) from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
    return value


def _check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    wrong = ~(lower <= upper)
    if not wrong.any():
        return
    index = tuple(int(k) for k in np.unravel_index(wrong.argmax(), wrong.shape))
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    low, high = lower[index], upper[index]
    if np.isnan(low) or np.isnan(high):
        raise ValueError(f"A bound is NaN{place}. Give a number, or inf for no bound.")
    raise ValueError(
        f"The lower bound {low} is above the upper bound {high}{place}. "
        "Swap them: the order is Interval(lower, upper)."
    )


def _check_compatible(box: Interval, other: Interval) -> None:
    if box.ndim and other.ndim and box.shape[-1] != other.shape[-1]:
        raise ValueError(
            f"A box of shape {box.shape} cannot be combined with shape {other.shape}. "
            "The last axes must have the same length."
        )
