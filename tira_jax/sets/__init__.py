"""Sets of states."""
