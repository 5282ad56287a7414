"""A structure and its systems, as a user would hand them to the library."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import tira_jax as tira

from .reference import SHARED
from .structures import Structure
from .systems import System

_FUNCTIONS = {name: getattr(jnp, name) for name in (*SHARED, "dot", "stack", "roll", "mean")} | {
    **{name: getattr(jax.nn, name) for name in ("relu", "sigmoid", "silu", "softplus")},
    "leaky_relu": lambda x: jax.nn.leaky_relu(x, 0.125),
    "interp": lambda x, *table: jnp.interp(x, *jnp.array(table, x.dtype)),
}
_MAX_STEPS, _MAX_PROVED_STEPS = 2048, 128
"""Between outputs. They cut short the time that a method takes to fail."""


@dataclass(frozen=True)
class Entry:
    """One way to ask for boxes."""

    method: Callable[[Any], Any]
    """It gets the structure, or with `needs_bounds` a system's coefficients."""
    takes_turn: Callable[[Structure], bool] = lambda _: True
    """Compiling is dear, so most methods run on some of a family's structures only."""
    tube: bool = False
    solver: diffrax.AbstractSolver | None = None
    needs_bounds: bool = False

    def can_run(self, s: Structure) -> bool:
        return not self.needs_bounds or ("Jx" in s.shapes and not s.discrete)


def _taylor_model(s: Structure) -> tira.TaylorModel:
    orders = (1,) if s.family == "large" else (1, 2) if s.has_network else (2, 3, 1, 2, None)
    return tira.TaylorModel(orders[s.turn // 2 % len(orders)], max_steps=_MAX_PROVED_STEPS)


def _zonotope(s: Structure) -> tira.Zonotope:
    options = ({}, {"pieces": 4}, {"stretches": 5, "generators": 2})
    # With kinks in many states, the other options take minutes for each system.
    return tira.Zonotope(**options[2 if s.family == "large" else s.turn % 3])


def _samples(s: Structure) -> int:
    return 1 if s.family == "large" else 2


def _contraction(k: dict[str, Any]) -> Any:
    """The least contraction matrix that the given bounds on the Jacobian allow."""
    lower, upper = k["Jx"]
    return jnp.where(jnp.eye(len(upper), dtype=bool), upper, jnp.maximum(-lower, upper))


def _given_factor(k: dict[str, Any]) -> tira.GrowthBound:
    return tira.GrowthBound(_contraction(k).sum(1).max(), norm=np.inf)


def _turns(cycle: int, *places: int) -> Callable[[Structure], bool]:
    return lambda s: s.turn % cycle in places


def _is_small_and_constant(s: Structure) -> bool:
    return s.constant_input and s.family != "large" and not s.has_network


METHODS = {
    "Embedding": Entry(lambda _: tira.Embedding()),
    "Zonotope": Entry(_zonotope),
    "Expansion": Entry(lambda _: tira.Expansion(), lambda s: s.family != "large"),
    "ValidatedExpansion": Entry(lambda _: tira.ValidatedExpansion(), _turns(3, 1, 2)),
    "TaylorModel": Entry(_taylor_model, _turns(6, 0, 4)),
    "ValidatedEmbedding": Entry(lambda _: tira.ValidatedEmbedding(), _turns(3, 0, 2)),
    "StiffTaylorModel": Entry(
        lambda s: tira.StiffTaylorModel(1 + s.turn // 2 % 2, max_steps=_MAX_PROVED_STEPS),
        lambda s: s.family == "stiff" or (_is_small_and_constant(s) and s.turn % 6 == 3),
    ),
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
    "given-matrix": Entry(lambda k: tira.GrowthBound(_contraction(k)), needs_bounds=True),
    "given-factor": Entry(_given_factor, _turns(2, 0), needs_bounds=True),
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


@dataclass(slots=True)
class Settings:
    """What a user's `f` reads from outside its arguments, and the user changes between calls."""

    direction: float = 1.0


class Posed:
    """A structure's functions. They are made once, so that its systems compile once."""

    def __init__(self, s: Structure) -> None:
        self.structure, self.settings = s, Settings()
        self.rate = _function(s.rate, "txpuk" if s.control else "txpk", self.settings)
        self.control, self.jump = _function(s.control, "kx"), _function(s.jump, "txpk")

    def ask(self, entry: Entry, system: System) -> Answer:
        if "direction" in system.coefficients:
            # The call before has the other value, so that one system alone shows a stale program.
            self.settings.direction = -float(system.coefficients["direction"])
            self._call(entry, system)
            self.settings.direction *= -1
        return self._call(entry, system)

    def _call(self, entry: Entry, system: System) -> Answer:
        s = self.structure
        k = {name: jnp.asarray(v, s.dtype) for name, v in system.coefficients.items()}
        k.pop("direction", None)
        x0 = _halves(system.x0.astype(s.dtype)) if s.halved else system.x0.astype(s.dtype)
        try:
            result = (tira.tube if entry.tube else tira.reach)(
                self._system(system, k),
                tira.Interval(*x0),
                tira.Interval(*system.p.astype(s.dtype)) if s.m else None,
                t0=self._times(system, 0),
                ts=self._times(system, system.outputs),
                args=(k,),
                method=entry.method(k if entry.needs_bounds else s),
                integrator=tira.Integrator(entry.solver, steps=s.steps, max_steps=_MAX_STEPS),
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
        plant = kind(self.rate, constant_input=s.constant_input, **_statements(s, k))
        if s.idle_jumps:
            return tira.ImpulsiveSystem(plant, _stay, period=system.slot / s.idle_jumps)
        if s.timing == "period":
            timing["period"] = self._times(system, system.events[0]) - self._times(system, 0)
        if s.timing == "times":
            timing["times"] = self._times(system, system.events)
        if s.control:
            return tira.ClosedLoop(plant, Partial(self.control, k), **timing)
        if s.jump:
            return tira.ImpulsiveSystem(plant, self.jump, **timing)
        return plant

    def _times(self, system: System, edges: Any) -> np.ndarray:
        s = self.structure
        return np.asarray(system.time(edges), int if s.discrete else s.dtype)


def _statements(s: Structure, k: dict[str, Any]) -> dict[str, Any]:
    """What the user states of the system. Bounds are given as they are, or by a function."""
    if "low" in k:
        return {"domain": tira.Interval(k["low"], k["high"])}
    if "Jx" in k:
        bounds = tira.Interval(*k["Jx"]), tira.Interval(*k["Jp"])
        return {"jacobian_bounds": Partial(_everywhere, bounds) if s.turn % 3 == 2 else bounds}
    return {}


def _everywhere(bounds: Any, t: Any, x: Any, p: Any) -> Any:
    return bounds


def _stay(t: Any, x: Any, p: Any, k: Any) -> Any:
    return x


def _function(
    statements: Sequence[str], parameters: str, settings: Settings | None = None
) -> Callable[..., Any]:
    """`parameters` has a letter for each argument; `k` is for the coefficients."""
    code = compile("\n".join(statements), "<structure>", "exec")

    def run(*arguments: Any) -> Any:
        variables = dict(zip(parameters, arguments, strict=True))
        if settings:
            variables["direction"] = settings.direction
        exec(code, _FUNCTIONS | variables["k"], variables)
        return variables["y"]

    return run


def _halves(box: np.ndarray) -> np.ndarray:
    halves = np.stack([box, box], 1)
    halves[1, 0, 0] = halves[0, 1, 0] = box[:, 0].mean()
    return halves
