"""Carry a set through time: the work that the methods with `init` and `step` share."""
