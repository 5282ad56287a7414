"""The right-hand side `f`, evaluated at points, on boxes and on faces."""
