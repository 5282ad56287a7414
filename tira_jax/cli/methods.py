"""The methods that the command line can name. Listing them does not load JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tira_jax as tira

METHODS: dict[str, Callable[[int], Any]] = {
    "embedding": lambda _: tira.Embedding(),
    "growth-bound": lambda _: tira.GrowthBound(),
    "monotone": lambda _: tira.Monotone(),
    "mixed-monotone": lambda _: tira.MixedMonotone(),
    "sampled-data": lambda _: tira.SampledData(),
    "second-order": lambda _: tira.SampledData(tira.SecondOrderSensitivity()),
    "falsified": lambda seed: tira.SampledData(tira.FalsifiedSensitivity(key=seed)),
    "quasi-monte-carlo": lambda _: tira.QuasiMonteCarlo(),
    "monte-carlo": lambda seed: tira.MonteCarlo(key=seed),
    "zonotope": lambda _: tira.Zonotope(),
    "expansion": lambda _: tira.Expansion(),
    "support-function": lambda _: tira.SupportFunction(),
    "taylor-model": lambda _: tira.TaylorModel(),
    "stiff-taylor-model": lambda _: tira.StiffTaylorModel(),
    "validated-embedding": lambda _: tira.ValidatedEmbedding(),
    "validated-expansion": lambda _: tira.ValidatedExpansion(),
    "first-applicable": lambda _: tira.FirstApplicable(),
}
"""Each is made from the seed."""
