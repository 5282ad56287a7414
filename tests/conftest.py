import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# The tests compile far more than they run.
jax.config.update("jax_optimization_level", "O0")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
