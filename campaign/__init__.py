"""The soundness campaign: random systems, every guaranteed method, and simulations against them.

Only `library.py` and `judging.py` import `tira_jax`. The simulations use NumPy alone.
"""
