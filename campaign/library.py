"""A structure and its systems, as a user would hand them to the library."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira

from .reference import SHARED
from .structures import Structure
from .systems import System

_FUNCTIONS = {name: getattr(jnp, name) for name in (*SHARED, "dot", "stack", "roll", "mean")} | {
    **{name: getattr(jax.nn, name) for name in ("relu", "sigmoid", "silu", "softplus")},
    "leaky_relu": lambda x: jax.nn.leaky_relu(x, 0.125),
}
_MAX_STEPS, _MAX_PROVED_STEPS = 2048, 128
"""Between outputs. They cut short the time that a method takes to fail."""


@dataclass(frozen=True)
class Entry:
    """One way to ask for boxes."""

    method: Callable[[Structure], Any]
    takes_turn: Callable[[Structure], bool] = lambda _: True
    """Compiling is dear, so most methods run on some of a family's structures only."""
    tube: bool = False
    solver: diffrax.AbstractSolver | None = None


def _taylor_model(s: Structure) -> tira.TaylorModel:
    orders = (1,) if s.family == "large" else (1, 2) if s.has_network else (2, 3, 1, 2, None)
    return tira.TaylorModel(orders[s.turn // 2 % len(orders)], max_steps=_MAX_PROVED_STEPS)


def _zonotope(s: Structure) -> tira.Zonotope:
    options = ({}, {"pieces": 4}, {"stretches": 5, "generators": 2})
    # With kinks in many states, the other options take minutes for each system.
    return tira.Zonotope(**options[2 if s.family == "large" else s.turn % 3])


def _samples(s: Structure) -> int:
    return 1 if s.family == "large" else 2


def _turns(cycle: int, *places: int) -> Callable[[Structure], bool]:
    return lambda s: s.turn % cycle in places


def _is_small_and_constant(s: Structure) -> bool:
    return s.constant_input and s.family != "large" and not s.has_network


METHODS = {
    "Embedding": Entry(lambda _: tira.Embedding()),
    "Zonotope": Entry(_zonotope),
    "TaylorModel": Entry(_taylor_model, _turns(6, 0, 4)),
    "MixedMonotone": Entry(lambda _: tira.MixedMonotone(), _turns(3, 0, 1)),
    "Monotone": Entry(lambda _: tira.Monotone(), lambda s: not s.constant_input),
    "GrowthBound": Entry(lambda _: tira.GrowthBound(), lambda s: not s.constant_input),
    "SampledData": Entry(lambda _: tira.SampledData(), lambda s: s.constant_input),
    "QuasiMonteCarlo": Entry(lambda s: tira.QuasiMonteCarlo(_samples(s)), _turns(2, 1)),
    "second-order": Entry(
        lambda s: tira.SampledData(tira.SecondOrderSensitivity(_samples(s))),
        lambda s: _is_small_and_constant(s) and s.turn % 2 == 1,
    ),
    "growth-norm": Entry(
        lambda s: tira.GrowthBound(norm=(2, 1, np.inf)[s.turn // 4 % 3]), _turns(4, 0)
    ),
    "implicit": Entry(
        lambda _: tira.Embedding(),
        lambda s: s.family == "stiff" and s.turn % 2 == 1,
        solver=diffrax.Kvaerno5(),
    ),
    "default": Entry(lambda _: None, lambda s: s.constant_input and s.turn % 10 in (1, 3)),
    "tube-Embedding": Entry(lambda _: tira.Embedding(), _turns(4, 3), tube=True),
    "tube-Zonotope": Entry(_zonotope, _turns(4, 1), tube=True),
    "tube-TaylorModel": Entry(_taylor_model, _turns(6, 2), tube=True),
}


class Answer(NamedTuple):
    status: str
    bounds: np.ndarray | None = None
    """Of shape `(2, times, n)`: at each output, or for a tube between each and the next."""
    validated: bool = False


class Posed:
    """A structure's functions. They are made once, so that its systems compile once."""

    def __init__(self, s: Structure) -> None:
        self.structure = s
        self.rate = _function(s.rate, "txpuk" if s.control else "txpk")
        self.control, self.jump = _function(s.control, "kx"), _function(s.jump, "txpk")

    def ask(self, entry: Entry, system: System) -> Answer:
        s = self.structure
        k = {name: jnp.asarray(v, s.dtype) for name, v in system.coefficients.items()}
        x0 = _halves(system.x0.astype(s.dtype)) if s.halved else system.x0.astype(s.dtype)
        try:
            result = (tira.tube if entry.tube else tira.reach)(
                self._system(system, k),
                tira.Interval(*x0),
                tira.Interval(*system.p.astype(s.dtype)) if s.m else None,
                t0=self._times(system, 0),
                ts=self._times(system, system.outputs),
                args=(k,),
                method=entry.method(s),
                integrator=tira.Integrator(entry.solver, max_steps=_MAX_STEPS),
                throw=False,
            )
        except (tira.NotApplicableError, tira.UnsupportedOperationError):
            return Answer(tira.Status.NOT_APPLICABLE.name)
        lower, upper = (np.array(v, float) for v in (result.boxes.lower, result.boxes.upper))
        if not entry.tube:
            # The last box is tried as `result.box` has it, which is what most callers read.
            lower[..., -1, :], upper[..., -1, :] = result.box.lower, result.box.upper
        bounds = np.stack([lower.min(0), upper.max(0)] if s.halved else [lower, upper])
        status = tira.Status(int(np.max(result.status))).name
        return Answer(status, bounds, result.guarantee is tira.Guarantee.VALIDATED)

    def _system(self, system: System, k: dict[str, Any]) -> Any:
        s, timing = self.structure, {}
        kind = tira.DiscreteSystem if s.discrete else tira.ContinuousSystem
        plant = kind(self.rate, constant_input=s.constant_input)
        if s.timing == "period":
            timing["period"] = self._times(system, system.events[0]) - self._times(system, 0)
        if s.timing == "times":
            timing["times"] = self._times(system, system.events)
        if s.control:
            return tira.ClosedLoop(plant, jax.tree_util.Partial(self.control, k), **timing)
        if s.jump:
            return tira.ImpulsiveSystem(plant, self.jump, **timing)
        return plant

    def _times(self, system: System, edges: Any) -> np.ndarray:
        s = self.structure
        return np.asarray(system.time(edges), int if s.discrete else s.dtype)


def _function(statements: Sequence[str], parameters: str) -> Callable[..., Any]:
    """`parameters` has a letter for each argument; `k` is for the coefficients."""
    code = compile("\n".join(statements), "<structure>", "exec")

    def run(*arguments: Any) -> Any:
        variables = dict(zip(parameters, arguments, strict=True))
        exec(code, _FUNCTIONS | variables["k"], variables)
        return variables["y"]

    return run


def _halves(box: np.ndarray) -> np.ndarray:
    halves = np.stack([box, box], 1)
    halves[1, 0, 0] = halves[0, 1, 0] = box[:, 0].mean()
    return halves
