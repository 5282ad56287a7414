"""`Signal`: an input that is constant between some times."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .layout import Layout


class Signal(eqx.Module):
    """`signal(t)` is `values[k]` from `times[k]` until `times[k + 1]`. The first time is `t0`.

    To replay it in diffrax, use `signal(t)` as the input and pass `jump_ts=signal.jump_ts` to the
    step size controller.
    """

    times: Float[np.ndarray, " count"]
    values: Float[np.ndarray, "count m"]
    layout: Layout = eqx.field(static=True, default=Layout(symbol="p"))

    @staticmethod
    def on_clock(times: np.ndarray, values: np.ndarray, origin: float, layout: Layout) -> Signal:
        """For times that are counted from an origin."""
        return Signal(times.astype(float) + origin if origin else times, values, layout)

    @property
    def switches(self) -> np.ndarray:
        """The times at which the value changes. There are none if it is constant."""
        return self.times[1:]

    @property
    def jump_ts(self) -> np.ndarray | None:
        """The switches as diffrax takes them, which is None if there are none."""
        return self.switches if len(self.switches) else None

    def __call__(self, t: ArrayLike) -> PyTree:
        passed = (jnp.asarray(t)[..., None] >= self.switches).sum(-1)
        return self.layout.unpack(jnp.asarray(self.values)[passed])

    def __repr__(self) -> str:
        count = len(self.switches)
        return f"Signal({count:,} switch{'es' * (count != 1)}, from {self.values[0].tolist()})"
