"""SCOTS's three problems of controller synthesis."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..batch.grid import Grid
from ..interval import Interval
from ..synthesis.abstraction import Abstraction
from ..synthesis.building import abstract
from ..synthesis.controller import Controller
from ..synthesis.games import solve_reach_avoid, solve_safety
from ..systems.system import AbstractSystem
from . import reachability


@dataclass(frozen=True)
class ControlModel:
    """The arguments of `abstract`, with masks for a game: `safe`, or `target` and `avoid`."""

    system: AbstractSystem
    grid: Grid
    inputs: Any
    p: Any = None
    period: float | None = None
    measurement_error: Any = 0
    periodic: tuple[int, ...] = ()
    safe: Any = None
    target: Any = None
    avoid: Any = None

    def __post_init__(self) -> None:
        if (self.safe is None) == (self.target is None) or (
            self.target is None and self.avoid is not None
        ):
            raise ValueError("Give either safe=, or target= with an optional avoid=.")

    def abstract(self, **options: Any) -> Abstraction:
        """Keywords add to the arguments of `abstract`, or replace them."""
        own = {k: v for k, v in vars(self).items() if k not in ("safe", "target", "avoid")}
        return abstract(**{**own, **options})

    def solve(self, abstraction: Abstraction, *, progress: bool = False) -> Controller:
        if self.target is None:
            return solve_safety(abstraction, self.safe, progress=progress)
        return solve_reach_avoid(abstraction, self.target, self.avoid, progress=progress)


def dcdc_control() -> ControlModel:
    """Keep a boost converter's current and voltage in a box, by switching between two modes."""
    model = reachability.dcdc()
    grid = Grid(model.x0, (800, 799))
    safe = grid.inside(Interval([1.15, 5.45], [1.55, 5.85]))
    return ControlModel(model.system, grid, [1, 2], period=0.5, safe=safe)


_WALLS = """1 1.2 0 9, 2.2 2.4 0 5, 2.2 2.4 6 10, 3.4 3.6 0 9, 4.6 4.8 1 10, 5.8 6 0 6, 5.8 6 7 10,
    7 7.2 1 10, 8.2 8.4 0 8.5, 8.4 9.3 8.3 8.5, 9.3 10 7.1 7.3, 8.4 9.3 5.9 6.1, 9.3 10 4.7 4.9,
    8.4 9.3 3.5 3.7, 9.3 10 2.3 2.5"""


def vehicle_control() -> ControlModel:
    """Steer a bicycle through a maze."""
    model = reachability.vehicle()
    grid = Grid(model.x0, (51, 51, 35))
    walls = np.array([[*wall.split(), "-inf", "inf"] for wall in _WALLS.split(",")], float)
    return ControlModel(
        model.system,
        grid,
        list(itertools.product(np.arange(-3, 4) * 0.3, repeat=2)),
        period=0.3,
        target=grid.inside(Interval([9, 0, -np.inf], [9.5, 0.5, np.inf])),
        avoid=grid.touching(Interval(walls[:, ::2], walls[:, 1::2])),
    )


def aircraft_control() -> ControlModel:
    """Land an aircraft gently, under disturbances and measurement errors."""
    model = reachability.aircraft()
    grid, error = Grid(model.x0, (362, 67, 335)), np.array([0.0125, np.radians(0.0025), 0.05])
    runway = Interval(np.array([63, np.radians(-3), 0]) + error, np.array([75, 0, 2.5]) - error)
    speed, climb, _ = np.ix_(*((line[1:] + line[:-1]) / 2 for line in grid.edges()))
    half = np.asarray(grid.box.radius) / grid.shape
    spread = half[0] + error[0]
    sink = speed * np.sin(climb) - spread - (speed + spread) * (half[1] - error[1])
    inputs = list(itertools.product([0, 32000], np.radians(1.125) * np.arange(8)))
    target = grid.inside(runway) & (sink >= -0.91)
    return ControlModel(model.system, grid, inputs, model.p, 0.25, error, target=target)


CONTROL_MODELS: dict[str, Callable[[], ControlModel]] = {
    "dcdc": dcdc_control,
    "vehicle": vehicle_control,
    "aircraft": aircraft_control,
}
