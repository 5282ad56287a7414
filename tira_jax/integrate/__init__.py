"""Advance a state in time. This is the one place that calls diffrax."""
