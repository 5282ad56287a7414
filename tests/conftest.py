import gc
from pathlib import Path

import jax
import pytest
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


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Linux gives a process 65,530 memory maps, and each compiled function keeps some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
