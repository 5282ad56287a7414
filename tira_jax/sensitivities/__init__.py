"""Sources of bounds on how the final state depends on the initial state and the input."""
