"""Settings of XLA for work that compiles far more than it runs: the campaign and the tests."""

from __future__ import annotations

import os

import jax

_QUICK: dict[str, int] = {"xla_cpu_parallel_codegen_split_count": 1}
USUAL: dict[str, int] = {"xla_backend_optimization_level": 3}
"""The `compiler_options` that give a function the code that users get."""
if jax.__version_info__[:2] == (0, 10):
    _QUICK["xla_cpu_use_fusion_emitters"], USUAL["xla_cpu_use_fusion_emitters"] = False, True


def compile_quickly(level: int) -> None:
    """Call this before JAX computes anything. It does nothing if `XLA_FLAGS` is set at all.

    `level` is LLVM's, from 0 to 3. Code from level 0 runs several times slower.
    """
    options = _QUICK | {"xla_backend_optimization_level": level}
    flags = (f"--{name}={str(value).lower()}" for name, value in options.items())
    # The environment reaches other processes too.
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
