"""Loops and calls with derivatives of their own, which a failure cannot spoil."""
