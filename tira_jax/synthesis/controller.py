"""`Controller`: the inputs that are allowed in each cell."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..checks import Numbers, checked_key, is_traced, positive_integer
from ..integrator import DEFAULT_INTEGRATOR
from ..interval import as_interval, lift
from ..posing import pose
from ..problem import Problem
from ..sets.named import NamedSet
from ..sets.sampling import at_fractions
from ..settings import usual_promotion
from ..systems.inputs import state_and_input
from ..systems.system import AbstractSystem
from . import files
from .setting import Setting, packed_length, setting_from


class Controller(Setting):
    """A map from measured states to inputs that meet a specification.

    Its methods take one state or a batch, and work under `jit` and `vmap`. Besides the
    attributes of `Setting`:

    Attributes:
        winning: a mask of the cells from which the specification is met, the target included.
        steps: for a reach-avoid controller, the most periods from each cell to the target,
            and -1 outside the winning set. None for a safety controller.
        choices: for each cell in C order, the allowed inputs as packed bits.
    """

    winning: Bool[Array, "..."]
    steps: Array | None
    choices: Array

    @usual_promotion()
    def __call__(self, x: PyTree) -> Float[Array, "*batch inputs"]:
        """The first allowed input, or NaN if there is none.

        There is none outside the winning set, nor in a cell of the target that cannot stay
        in the winning set.
        """
        allowed = self.allowed(x)
        return self._input(allowed, allowed.argmax(-1))

    @usual_promotion()
    def wins(self, x: PyTree) -> Bool[Array, "*batch"]:
        """Whether the state is in the winning set."""
        cell = self.index(x)
        return self.winning.ravel()[cell] & (cell >= 0)

    @usual_promotion()
    def allowed(self, x: PyTree) -> Bool[Array, "*batch count"]:
        """For each row of `inputs`, whether it may be applied."""
        cell = self.index(x)
        bits = jnp.unpackbits(self.choices[cell], -1, len(self.inputs))
        return bits.astype(bool) & (cell >= 0)[..., None]

    @usual_promotion()
    def shield(self, x: PyTree, u: Numbers) -> Float[Array, "*batch inputs"]:
        """The allowed input that is nearest to `u`, or NaN if there is none."""
        allowed, u = self.allowed(x), jnp.atleast_1d(jnp.asarray(u))
        if u.shape[-1] != self.inputs.shape[1]:
            raise ValueError(
                f"u has the shape {u.shape}, but an input has {self.inputs.shape[1]} entries."
            )
        # The squared distance less that of `u`, which would swamp the rest if `u` is far away.
        distance = jnp.nan_to_num((self.inputs * (self.inputs - 2 * u[..., None, :])).sum(-1))
        return self._input(allowed, jnp.where(allowed, distance, jnp.inf).argmin(-1))

    def _input(self, allowed: Array, choice: Array) -> Array:
        return jnp.where(
            allowed.any(-1, keepdims=True), self.inputs[choice].astype(self.grid.box.dtype), jnp.nan
        )

    @usual_promotion()
    def simulate(
        self,
        system: AbstractSystem,
        x0: PyTree,
        p: PyTree = None,
        *,
        steps: int,
        key: Array | int = 0,
        args: tuple[PyTree, ...] = (),
    ) -> tuple[PyTree[Array], Array]:
        """The closed loop's states `(*batch, steps + 1, n)` and inputs `(*batch, steps, k)`.

        Each period draws a disturbance from the box `p`, and each measurement after the first
        an error. A run that is measured in the target stays there, with NaN as its input. One
        that starts outside the winning set is NaN from then on.
        """
        layout = self.grid.layout.as_in(x0)
        start, inputs, batch, *_ = state_and_input(layout.pack(x0, "x0"), p)
        if inputs.ndim > 1:
            raise ValueError("p must be one box of disturbances, for all the runs.")
        starts = start.center.reshape(-1, start.shape[-1])
        keys = jax.random.split(checked_key(key), (len(starts), positive_integer(steps, "steps")))
        if not isinstance(args, tuple | list):
            raise TypeError("args must be a tuple of the arguments of f after u: args=(value,).")
        anywhere, held = np.zeros(starts.shape[1:], starts.dtype), (self.inputs[0], *args)
        anywhere = NamedSet(as_interval(anywhere), layout)
        problem = pose(system, anywhere, p, 0, self.period, held, DEFAULT_INTEGRATOR).problem
        runs = _simulate(self, replace(problem, tiled=True), starts, keys)
        states, controls = (rows.reshape(*batch, *rows.shape[1:]) for rows in runs)
        return layout.unpack(states), controls

    def save(self, path: files.PathLike) -> None:
        """Write a file that `Controller.load` reads. `docs/formats.md` has the format."""
        arrays = {"winning": self.winning, "choices": self.choices, "steps": self.steps}
        kept = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
        files.write(path, "controller", self.header(), kept)

    @classmethod
    def load(cls, path: files.PathLike) -> Controller:
        def make(header: dict[str, Any], arrays: dict[str, Any]) -> Controller:
            own = {"steps": None, **jax.tree.map(jnp.asarray, arrays)}
            return cls(**setting_from(header), **own)  # pyright: ignore[reportArgumentType]

        return files.read(path, "controller", make)

    def __check_init__(self) -> None:
        shapes = {mask.shape for mask in (self.winning, self.steps) if mask is not None}
        packed = (self.grid.size, packed_length(len(self.inputs)))
        if shapes != {self.grid.shape} or self.choices.shape != packed:
            raise ValueError("the arrays do not have the grid's shape")

    def __repr__(self) -> str:
        if is_traced(self):
            return "Controller(traced)"
        count = int(np.count_nonzero(self.winning))
        lines = [*self.describe(), f"winning    {count:,} ({count / self.grid.size:.1%})"]
        goal = 0 if self.steps is None else int(np.count_nonzero(np.asarray(self.steps) == 0))
        if self.steps is not None:
            lines[-1] += f", with the target's {goal:,}; at most {np.max(self.steps)} steps"
        if count == goal:
            lines.append(
                "hint       Nothing is won. The successors may be too coarse: try a finer grid, a "
                "longer period, more inputs, or a larger target or safe set."
            )
        return "\n".join(lines)


@eqx.filter_jit
def _simulate(
    controller: Controller, problem: Problem, starts: Array, keys: Array
) -> tuple[Array, Array]:
    error, p = np.array(controller.measurement_error, starts.dtype), problem.p

    def step(carry: tuple[Array, Array, Array], key: Array) -> tuple[Any, tuple[Array, Array]]:
        (x, seen, arrived), (noise, push) = carry, jax.random.split(key)
        if controller.steps is not None:
            remaining = controller.steps.ravel()[controller.index(seen)]
            arrived |= controller.wins(seen) & (remaining == 0)
        u = jnp.where(arrived, jnp.nan, controller(seen))
        # `u` is the first of the extra arguments of `f`, and so its first parameter.
        held = [jnp.nan_to_num(u).astype(controller.inputs.dtype), *problem.dynamics.parameters[1:]]
        period = replace(problem, x0=lift(x), dynamics=replace(problem.dynamics, parameters=held))
        end = period.flow(x, at_fractions(p, jax.random.uniform(push, p.shape, p.dtype)))
        x = jnp.where(arrived, x, jnp.where(jnp.isnan(u).any(), jnp.nan, end))
        seen = x + error * jax.random.uniform(noise, x.shape, x.dtype, -1, 1)
        return (x, seen, arrived), (x, u)

    def run(x0: Array, keys: Array) -> tuple[Array, Array]:
        states, inputs = jax.lax.scan(step, (x0, x0, jnp.array(False)), keys)[1]
        return jnp.vstack([x0, states]), inputs

    return jax.vmap(run)(starts, keys)
