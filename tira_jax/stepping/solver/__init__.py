"""The numerical solution of `y' = rate(t, y)`, for a tile of problems at once."""
