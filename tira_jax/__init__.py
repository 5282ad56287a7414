"""Interval reachability in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that the command can answer without waiting for JAX. Editors and the
# manual read the imports below, Python reads `_HOMES`, and a test checks that the two agree.
if TYPE_CHECKING:
    from . import measures, models, sets
    from . import plot as plot
    from .arithmetic.enclosure import enclose
    from .batch.grid import Grid
    from .integrator import Integrator
    from .interval import Interval
    from .jobs.compare import compare
    from .jobs.pave import pave
    from .jobs.reach import reach
    from .jobs.refine import refine
    from .jobs.sweep.running import load_sweep, sweep
    from .jobs.tube import tube
    from .jobs.verify import Verdict, verify
    from .methods.base import AbstractMethod
    from .methods.combinations import FirstApplicable, Intersection
    from .methods.embedding import Embedding
    from .methods.expansion import Expansion
    from .methods.growth_bound import GrowthBound
    from .methods.mixed_monotone import MixedMonotone
    from .methods.monotone import Monotone
    from .methods.monte_carlo import MonteCarlo
    from .methods.quasi_monte_carlo import QuasiMonteCarlo
    from .methods.sampled_data import SampledData
    from .methods.stepping import AbstractSteppingMethod, Step
    from .methods.stiff_taylor_model import StiffTaylorModel
    from .methods.support_function import SupportFunction
    from .methods.taylor_model import TaylorModel
    from .methods.validated_embedding import ValidatedEmbedding
    from .methods.validated_expansion import ValidatedExpansion
    from .methods.zonotope import Zonotope
    from .onnx.loading import load_onnx
    from .problem import Problem
    from .program.custom import UnsupportedOperationError, register_rule
    from .result import Guarantee, NotApplicableError, ReachError, Result, Status
    from .sensitivities.base import GivenSensitivity
    from .sensitivities.falsified import FalsifiedSensitivity, falsify
    from .sensitivities.interval import IntervalSensitivity
    from .sensitivities.second_order import SecondOrderSensitivity
    from .sensitivities.variational import sensitivity
    from .signals import Signal
    from .synthesis.abstraction import Abstraction
    from .synthesis.building import abstract
    from .synthesis.controller import Controller
    from .synthesis.games import solve_reach_avoid, solve_safety
    from .systems.closed_loop import ClosedLoop
    from .systems.hybrid import HybridSystem, Transition
    from .systems.impulsive import ImpulsiveSystem
    from .systems.jacobian import jacobian_bounds
    from .systems.linear import LinearSystem
    from .systems.specification import Always, Eventually
    from .systems.system import ContinuousSystem, DiscreteSystem

# `plot` is left out, because `import *` must work without matplotlib.
__all__ = [
    "AbstractMethod",
    "AbstractSteppingMethod",
    "Abstraction",
    "Always",
    "ClosedLoop",
    "ContinuousSystem",
    "Controller",
    "DiscreteSystem",
    "Embedding",
    "Eventually",
    "Expansion",
    "FalsifiedSensitivity",
    "FirstApplicable",
    "GivenSensitivity",
    "Grid",
    "GrowthBound",
    "Guarantee",
    "HybridSystem",
    "ImpulsiveSystem",
    "Integrator",
    "Intersection",
    "Interval",
    "IntervalSensitivity",
    "LinearSystem",
    "MixedMonotone",
    "Monotone",
    "MonteCarlo",
    "NotApplicableError",
    "Problem",
    "QuasiMonteCarlo",
    "ReachError",
    "Result",
    "SampledData",
    "SecondOrderSensitivity",
    "Signal",
    "Status",
    "Step",
    "StiffTaylorModel",
    "SupportFunction",
    "TaylorModel",
    "Transition",
    "UnsupportedOperationError",
    "ValidatedEmbedding",
    "ValidatedExpansion",
    "Verdict",
    "Zonotope",
    "abstract",
    "compare",
    "enclose",
    "falsify",
    "jacobian_bounds",
    "load_onnx",
    "load_sweep",
    "measures",
    "models",
    "pave",
    "reach",
    "refine",
    "register_rule",
    "sensitivity",
    "sets",
    "solve_reach_avoid",
    "solve_safety",
    "sweep",
    "tube",
    "verify",
]

_MODULES = ("measures", "models", "plot", "sets", "comparison", "verification")
_HOMES = {
    ".program.custom": ["UnsupportedOperationError", "register_rule"],
    ".arithmetic.enclosure": ["enclose"],
    ".interval": ["Interval"],
    ".batch.grid": ["Grid"],
    ".jobs.compare": ["compare"],
    ".jobs.reach": ["reach"],
    ".integrator": ["Integrator"],
    ".onnx.loading": ["load_onnx"],
    ".methods.base": ["AbstractMethod"],
    ".methods.combinations": ["FirstApplicable", "Intersection"],
    ".methods.embedding": ["Embedding"],
    ".methods.expansion": ["Expansion"],
    ".methods.growth_bound": ["GrowthBound"],
    ".methods.mixed_monotone": ["MixedMonotone"],
    ".methods.monotone": ["Monotone"],
    ".methods.monte_carlo": ["MonteCarlo"],
    ".methods.quasi_monte_carlo": ["QuasiMonteCarlo"],
    ".methods.sampled_data": ["SampledData"],
    ".methods.stepping": ["AbstractSteppingMethod", "Step"],
    ".methods.stiff_taylor_model": ["StiffTaylorModel"],
    ".methods.support_function": ["SupportFunction"],
    ".methods.taylor_model": ["TaylorModel"],
    ".methods.validated_embedding": ["ValidatedEmbedding"],
    ".methods.validated_expansion": ["ValidatedExpansion"],
    ".methods.zonotope": ["Zonotope"],
    ".problem": ["Problem"],
    ".result": ["Guarantee", "NotApplicableError", "ReachError", "Result", "Status"],
    ".sensitivities.base": ["GivenSensitivity"],
    ".sensitivities.falsified": ["FalsifiedSensitivity", "falsify"],
    ".sensitivities.interval": ["IntervalSensitivity"],
    ".sensitivities.second_order": ["SecondOrderSensitivity"],
    ".sensitivities.variational": ["sensitivity"],
    ".jobs.sweep.running": ["load_sweep", "sweep"],
    ".signals": ["Signal"],
    ".synthesis.abstraction": ["Abstraction"],
    ".synthesis.building": ["abstract"],
    ".synthesis.controller": ["Controller"],
    ".synthesis.games": ["solve_reach_avoid", "solve_safety"],
    ".systems.closed_loop": ["ClosedLoop"],
    ".systems.hybrid": ["HybridSystem", "Transition"],
    ".systems.impulsive": ["ImpulsiveSystem"],
    ".systems.jacobian": ["jacobian_bounds"],
    ".systems.linear": ["LinearSystem"],
    ".systems.system": ["ContinuousSystem", "DiscreteSystem"],
    ".systems.specification": ["Always", "Eventually"],
    ".jobs.pave": ["pave"],
    ".jobs.refine": ["refine"],
    ".jobs.tube": ["tube"],
    ".jobs.verify": ["Verdict", "verify"],
}

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(home, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__") or name == "plot")]
