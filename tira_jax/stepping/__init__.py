"""Go through time: one driver, and the steppers that it drives."""
