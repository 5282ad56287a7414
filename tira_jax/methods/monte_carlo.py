"""The hull of random successors."""

from __future__ import annotations

import bisect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy.special import betaincc

from ..interval import between
from ..problem import Problem
from ..result import Guarantee
from ..sets.sampling import at_fractions, checked_key
from .base import AbstractSolvingMethod, Outcome

_ENTRIES_AT_ONCE = 2**17


class MonteCarlo(AbstractSolvingMethod):
    """The hull of the successors of uniformly random initial states and constant inputs.

    Args:
        key: a JAX random key.
        epsilon: the share of such successors that the box may miss.
        delta: the chance that it misses more.

    Requires: nothing but that `f` can be evaluated. Time may be continuous or discrete.

    Guarantee: `PROBABILISTIC`. The box lies inside the hull of the reachable set, so it does
    miss reachable states. A box has `2 n` sides, and by the scenario bound `N` samples fail
    with probability at most `BinomCDF(2 n - 1; N, epsilon)`.
    """

    key: Array
    epsilon: float = eqx.field(static=True)
    delta: float = eqx.field(static=True)

    def __init__(self, *, key: Any, epsilon: float = 0.05, delta: float = 1e-9) -> None:
        for name, value in (("epsilon", epsilon), ("delta", delta)):
            if not 0 < value < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1, but it is {value}.")
        self.key, self.epsilon, self.delta = checked_key(key), float(epsilon), float(delta)

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.PROBABILISTIC

    @property
    def follows_switches(self) -> bool:
        return True

    def sample_count(self, n: int) -> int:
        """The least number of samples that keeps the promise for `n` states."""

        def enough(count: int) -> bool:
            # The binomial distribution, in a form that takes counts beyond 32 bits.
            return count >= 2 * n and betaincc(2 * n, count - 2 * n + 1, self.epsilon) <= self.delta

        most = 2 * n
        while not enough(most):
            most *= 2
        return bisect.bisect_left(range(most), True, key=enough)

    def at_once(self, n: int) -> int:
        """How many samples are simulated together."""
        return max(1, _ENTRIES_AT_ONCE // n)

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        may_vary = len(problem.p) and not problem.constant_input
        return ("the input is constant in time, as it is sampled",) if may_vary else ()

    def solve(self, problem: Problem) -> Outcome:
        n, box = len(problem.x0), problem.box
        count = self.sample_count(n)
        rounds = -(-count // self.at_once(n))

        def hull(key: Array) -> Outcome:
            points = at_fractions(
                box, jax.random.uniform(key, (-(-count // rounds), len(box)), box.dtype)
            )
            states, status = problem.trajectories(points[:, :n], points[:, n:])
            return Outcome(between(states.min(1), states.max(1)), status.max(1))

        boxes, status, _ = jax.lax.map(hull, jax.random.split(self.key, rounds))
        fits = count <= jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        samples = count if fits else float(count)
        details = {"samples": samples, "epsilon": self.epsilon, "delta": self.delta}
        box = between(boxes.lower.min(0), boxes.upper.max(0))
        return Outcome(box, status.max(0), jax.tree.map(jnp.asarray, details))
