"""Many boxes at once: grids, and the path that runs them in chunks."""
