"""Prove or refute a specification: simulations, provers for one piece, and the search."""
