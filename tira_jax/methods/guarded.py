"""The default's Taylor model for where it cannot look at a result and try something else."""

from __future__ import annotations

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax

from ..arithmetic.interval.bounds import choose
from ..problem import Problem
from ..propagation.outcome import Outcome, diverged_unless_finite, whole_where_failed
from ..result import Status, status_where
from .base import attempt
from .taylor_model import TaylorModel
from .validated_embedding import ValidatedEmbedding


class GuardedTaylorModel(TaylorModel):
    """On a box too wide for its polynomial, it gives that of `ValidatedEmbedding`."""

    @property
    def name(self) -> str:
        return "TaylorModel"

    def solve(self, problem: Problem) -> Outcome:
        own = whole_where_failed(diverged_unless_finite(super().solve(problem)))
        failed = own.status != int(Status.OK)
        boxes, status = lax.cond(
            eqxi.unvmap_any(failed.any()),
            lambda: attempt(ValidatedEmbedding(), problem)[:2],
            lambda: own[:2],
        )
        saved = failed & (status == int(Status.OK))
        end = jnp.asarray(problem.t1 + problem.origin, problem.t0.dtype)
        return own._replace(
            boxes=choose(saved[:, None], boxes, own.boxes),
            status=status_where(saved, Status.OK, own.status),
            details={k: jnp.where(saved[-1], end, v) for k, v in (own.details or {}).items()},
        )
