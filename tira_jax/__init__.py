"""Interval reachability in JAX."""

from .arithmetic.custom import UnsupportedOperationError, register_rule
from .arithmetic.enclosure import enclose
from .arithmetic.interval import Interval
from .batch.grid import Grid
from .hub import reach
from .integrate.integrator import Integrator
from .methods.base import AbstractMethod
from .methods.embedding import Embedding
from .problem import Problem
from .result import Guarantee, NotApplicableError, ReachError, Result, Status
from .systems.jacobian import jacobian_bounds
from .systems.system import ContinuousSystem, DiscreteSystem

__all__ = [
    "AbstractMethod",
    "ContinuousSystem",
    "DiscreteSystem",
    "Embedding",
    "Grid",
    "Guarantee",
    "Integrator",
    "Interval",
    "NotApplicableError",
    "Problem",
    "ReachError",
    "Result",
    "Status",
    "UnsupportedOperationError",
    "enclose",
    "jacobian_bounds",
    "reach",
    "register_rule",
]
