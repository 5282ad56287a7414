"""When a system switches."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..checks import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Schedule:
    """The times of the switches: every `period` from `t0`, or those of `times` after it."""

    period: Array | None
    times: Array | None
    at_start: bool = field(metadata={"static": True})
    """Whether there is one at `t0` too."""
    most: int = field(metadata={"static": True})
    """A bound on their number."""
    written_in: np.dtype | None = field(
        default=None, metadata={"static": True, "identifies": False}
    )
    """The dtype to which its times were rounded, if they now have a wider one."""

    @property
    def is_valid(self) -> Array:
        """Traced values could not be checked when they were given."""
        if self.period is not None:
            return jnp.asarray(self.period) > 0
        assert self.times is not None
        return jnp.isfinite(self.times).all() & (jnp.diff(self.times) >= 0).all()

    def slack(self, t0: Array, t1: Array, t: ArrayLike) -> Any:
        """A switch so close to the time `t` happens at `t`, as one at `3 * 0.1` does at `0.3`.

        It is in NumPy unless something is traced.
        """
        if t0.dtype.kind == "i":
            return 0
        values, numpy = (t0, t1, t, self.period), np
        if is_traced(values):
            values, numpy = lax.stop_gradient(values), jnp
        start, end, size, period = jax.tree.map(numpy.asarray, values)
        size, spacing = abs(size), end - start
        if period is not None:
            size, spacing = numpy.maximum(size, abs(start)), period
        # Where floats are coarse, a few roundings could reach another switch.
        return numpy.minimum(roundings(self.written_in or t0.dtype) * size, spacing / 256)

    def time(self, t0: Array, t1: Array, count: Array) -> Array:
        """When the next switch is, after `count` of them."""
        later = count + (not self.at_start)
        if self.period is not None:
            return t0 + jnp.where(later == 0, 0, later.astype(t0.dtype) * self.period)
        assert self.times is not None
        never = jnp.iinfo(t0.dtype).max if t0.dtype.kind == "i" else jnp.finfo(t0.dtype).max
        index = (self.times <= t0 + self.slack(t0, t1, t0)).sum() + later - 1
        return jnp.where(later == 0, t0, jnp.append(self.times, never).at[index].get(mode="clip"))


def roundings(dtype: np.dtype) -> float:
    """How far apart two computations of one time can come out, as a part of its size."""
    return 0 if dtype.kind == "i" else 4 * float(jnp.finfo(dtype).eps)
