"""The hull of random successors."""

from __future__ import annotations

import bisect
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy.special import betaincc

from ..checks import checked_key
from ..interval import between
from ..limits import Cost, number
from ..problem import Problem
from ..propagation.outcome import Outcome
from ..result import Guarantee
from ..sets.sampling import at_fractions
from ..sizes import Size
from ..stepping.simulation import trajectories
from .base import AbstractSolvingMethod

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

    Reference: Devonport and Arcak, "Estimating reachable sets with scenario optimization",
    L4DC 2020.
    """

    key: Array
    epsilon: float = eqx.field(static=True)
    delta: float = eqx.field(static=True)

    guarantee = Guarantee.PROBABILISTIC
    follows_switches = True
    cost_advice = "It needs about 2 n / epsilon samples or more. Raise epsilon"

    def __init__(self, *, key: Array | int, epsilon: float = 0.05, delta: float = 1e-9) -> None:
        for name, value in (("epsilon", epsilon), ("delta", delta)):
            if not 0 < value < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1, but it is {value}.")
        self.key, self.epsilon, self.delta = checked_key(key), float(epsilon), float(delta)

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

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        # The scenario bound needs more than either of these.
        samples = number(max(2 * size.n, -math.log(self.delta)) / self.epsilon)
        return size.solve().repeated(samples, min(samples, self.at_once(size.n)))

    def solve(self, problem: Problem) -> Outcome:
        n, box = len(problem.x0), problem.box
        count = self.sample_count(n)
        rounds = -(-count // self.at_once(n))

        def hull(key: Array) -> Outcome:
            points = at_fractions(
                box, jax.random.uniform(key, (-(-count // rounds), len(box)), box.dtype)
            )
            states, status = trajectories(problem, points[:, :n], points[:, n:])
            return Outcome(between(states.min(1), states.max(1)), status.max(1))

        boxes, status, *_ = jax.lax.map(hull, jax.random.split(self.key, rounds))
        fits = count <= jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        samples = count if fits else float(count)
        details = {"samples": samples, "epsilon": self.epsilon, "delta": self.delta}
        box = between(boxes.lower.min(0), boxes.upper.max(0))
        return Outcome(box, status.max(0), jax.tree.map(jnp.asarray, details))
