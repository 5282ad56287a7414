"""Notice that a set has left the domain of `f`.

The arithmetic clips a range to a function's domain, so it follows the solutions that stay
inside and does not tell of the others. This can only turn a box into a failure, so it needs
no proof.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..fields.dynamics import Dynamics
from ..interval import lift
from ..problem import Problem
from ..program.operations import PARTIAL
from ..sets.polynomial import PolynomialSet

_RESTRICTED = PARTIAL.union(["scan", "while", "custom"]).difference(
    "div rem mod floor_divide truncated_divide share tan solve".split()
)
"""Operations that can be undefined on more than a few points."""
_POLYNOMIAL, _ERROR = 0.9, 0.5
"""How far out the points lie. The very edge of an enclosure is not reachable."""
_AHEAD = 2.0**-10
"""As a part of the horizon."""


def may_leave_domain(f: Dynamics) -> bool:
    return any(node.op in _RESTRICTED and node.partial for node in f.program.nodes)


def leaves_domain(problem: Problem, states: PolynomialSet, t: Array, stuck: Array) -> Array:
    """Whether `f` is undefined at points of the set, two for each state.

    If the proof is `stuck`, the points are at the edge, and a little further along the flow.
    """
    if not may_leave_domain(problem.dynamics):
        return jnp.array(False)
    problem = problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1).frozen()
    t, polynomial, generators = lax.stop_gradient((t, states.polynomial, states.generators))
    dtype, space = polynomial.dtype, states.space

    def both_ways(rows: Array) -> Array:
        return jnp.where(jnp.vstack([rows, -rows]) < 0, -1, 1).astype(dtype).T

    share, exponents = jnp.where(stuck, 1, _POLYNOMIAL).astype(dtype), space.exponents.astype(dtype)
    z = both_ways(polynomial[:, 1 : 1 + space.variables])
    monomials = (1 - 2 * (exponents @ (z < 0) % 2)) * share ** exponents.sum(1, keepdims=True)
    x = polynomial @ monomials + _ERROR * generators @ both_ways(generators)
    p = problem.p.center
    if space.variables > states.starts:
        p = p[:, None] + problem.p.radius[:, None] * share * z[space.variables - len(p) :]
    f = problem.dynamics.at(p)

    def rates(t: Array, x: Array) -> Array:
        return f(t, problem.confine(lift(x)).lower)

    if not problem.discrete:
        ahead = jnp.where(stuck, _AHEAD * (problem.t1 - problem.t0), 0)
        t, x = t + ahead, x + ahead * jnp.nan_to_num(rates(t, x), posinf=0, neginf=0)
    return (jnp.isnan(rates(t, x)) & jnp.isfinite(x).all(0)).any()
