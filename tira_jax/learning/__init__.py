"""Neural networks that were trained elsewhere."""
