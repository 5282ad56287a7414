"""What methods need of a problem, and what users state about it."""
