"""What an abstraction and its controllers have in common."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from ..batch.grid import Grid
from ..checks import Numbers
from ..interval import Interval
from ..layout import Layout
from ..result import Guarantee, describe_guarantee
from ..sets.named import NamedSet


class Setting(eqx.Module):
    """A grid, a set of inputs, and the terms on which transitions between cells were found.

    Attributes:
        grid: the cells.
        inputs: one row for each control input.
        period: the time for which an input is held.
        periodic: the axes that wrap around.
        measurement_error: for each state, how far its measurement may be off.
        method: the name of the method that bounded the successors.
        guarantee: what that method promises.
        assumptions: what the user stated and the guarantee rests on.
    """

    grid: Grid
    inputs: Array
    period: float = eqx.field(static=True)
    periodic: tuple[int, ...] = eqx.field(static=True)
    measurement_error: tuple[float, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    guarantee: Guarantee = eqx.field(static=True)
    assumptions: tuple[str, ...] = eqx.field(static=True)

    def setting(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Setting.__dataclass_fields__}

    def index(self, x: PyTree) -> Array:
        """`grid.index`, with periodic axes wrapped."""
        box = self.grid.box
        x = jnp.atleast_1d(jnp.asarray(self.grid.layout.pack(x, "x"), box.dtype))
        if self.periodic and x.shape[-1] == len(box):
            wrapped = jnp.minimum(box.lower + (x - box.lower) % box.width, box.upper)
            x = jnp.where(np.isin(np.arange(len(box)), self.periodic), wrapped, x)
        return self.grid.index(x)

    def header(self) -> dict[str, Any]:
        box = self.grid.box
        grid = {"lower": box.lower.tolist(), "upper": box.upper.tolist(), "shape": self.grid.shape}
        own = {"grid": grid, "inputs": self.inputs.tolist(), "guarantee": self.guarantee.name}
        return {**self.setting(), **own, "dtype": box.dtype.name, **self.grid.layout.header()}

    def describe(self) -> list[str]:
        cells = " x ".join(map(str, self.grid.shape))
        return [
            *describe_guarantee(self.method, self.guarantee, self.assumptions),
            f"cells      {self.grid.size:,} ({cells}), with {len(self.inputs)} inputs",
        ]


def as_inputs(rows: Numbers, dtype: DTypeLike) -> Array:
    """Integers stay integers, so that `f` can index with a mode."""
    rows = np.asarray(rows)
    return jnp.asarray(rows.astype(int if rows.dtype.kind in "iub" else dtype))


def packed_length(inputs: int) -> int:
    """The bytes that hold a bit for each input."""
    return -(-inputs // 8)


def setting_from(header: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `Setting.header`."""
    grid, dtype = header["grid"], jax.dtypes.canonicalize_dtype(header["dtype"])
    box = Interval(np.array(grid["lower"], dtype), np.array(grid["upper"], dtype))
    return {
        "grid": Grid(NamedSet(box, Layout.stored(header.get("names"))), grid["shape"]),
        "inputs": as_inputs(header["inputs"], dtype),
        "guarantee": Guarantee[header["guarantee"]],
        **{name: header[name] for name in ("period", "method")},
        **{name: tuple(header[name]) for name in ("periodic", "measurement_error", "assumptions")},
    }
