"""Interval arithmetic on JAX functions. This layer knows nothing of dynamical systems."""
