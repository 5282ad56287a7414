"""The reachability methods, one to a file."""
