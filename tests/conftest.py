import gc

import jax
from hypothesis import HealthCheck, settings

from campaign.compiling import compile_quickly

jax.config.update("jax_enable_x64", True)
compile_quickly(level=0)
# Tracing makes many objects that live long, and the collector would walk them again and again.
gc.set_threshold(100_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
