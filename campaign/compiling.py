"""Settings of XLA for work that compiles far more than it runs: the campaign and the tests."""

from __future__ import annotations

import os

import jax

_OPTIONS = {"xla_backend_optimization_level": (0, 3)}
"""For each: the value that compiles quickly, and XLA's default."""
if jax.__version_info__[:2] == (0, 10):
    _OPTIONS |= {"xla_cpu_use_fusion_emitters": (False, True)}

USUAL = {name: default for name, (_, default) in _OPTIONS.items()}
"""The `compiler_options` that give one function the code that users get."""


def compile_quickly() -> None:
    """Call this before JAX computes anything. It does nothing if `XLA_FLAGS` is set at all."""
    flags = [f"--{name}={str(quick).lower()}" for name, (quick, _) in _OPTIONS.items()]
    # The environment reaches other processes too.
    os.environ.setdefault(
        "XLA_FLAGS", " ".join([*flags, "--xla_cpu_parallel_codegen_split_count=1"])
    )
