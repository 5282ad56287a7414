"""Interval reachability in JAX."""

import importlib
from types import ModuleType

from . import models
from .arithmetic.custom import UnsupportedOperationError, register_rule
from .arithmetic.enclosure import enclose
from .arithmetic.interval import Interval
from .batch.grid import Grid
from .comparison import compare
from .hub import reach
from .integrate.integrator import Integrator
from .methods.base import AbstractMethod
from .methods.combinations import FirstApplicable, Intersection
from .methods.embedding import Embedding
from .methods.growth_bound import GrowthBound
from .methods.mixed_monotone import MixedMonotone
from .methods.monotone import Monotone
from .methods.monte_carlo import MonteCarlo
from .methods.quasi_monte_carlo import QuasiMonteCarlo
from .methods.sampled_data import SampledData
from .methods.taylor_model import TaylorModel
from .problem import Problem
from .result import Guarantee, NotApplicableError, ReachError, Result, Status
from .sensitivities.base import GivenSensitivity
from .sensitivities.falsified import FalsifiedSensitivity, falsify
from .sensitivities.interval import IntervalSensitivity
from .sensitivities.second_order import SecondOrderSensitivity
from .sensitivities.variational import sensitivity
from .sweeping.sweep import load_sweep, sweep
from .synthesis.abstraction import Abstraction
from .synthesis.building import abstract
from .synthesis.controller import Controller
from .synthesis.games import solve_reach_avoid, solve_safety
from .systems.jacobian import jacobian_bounds
from .systems.system import ContinuousSystem, DiscreteSystem
from .verification.refine import refine
from .verification.tube import tube
from .verification.verify import Verdict, verify

__all__ = [
    "AbstractMethod",
    "Abstraction",
    "ContinuousSystem",
    "Controller",
    "DiscreteSystem",
    "Embedding",
    "FalsifiedSensitivity",
    "FirstApplicable",
    "GivenSensitivity",
    "Grid",
    "GrowthBound",
    "Guarantee",
    "Integrator",
    "Intersection",
    "Interval",
    "IntervalSensitivity",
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
    "Status",
    "TaylorModel",
    "UnsupportedOperationError",
    "Verdict",
    "abstract",
    "compare",
    "enclose",
    "falsify",
    "jacobian_bounds",
    "load_sweep",
    "models",
    "reach",
    "refine",
    "register_rule",
    "sensitivity",
    "solve_reach_avoid",
    "solve_safety",
    "sweep",
    "tube",
    "verify",
]


def __getattr__(name: str) -> ModuleType:
    """`plot` is loaded on first use, because matplotlib is optional."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
