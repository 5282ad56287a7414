"""Comparison theorems: how fast the faces of a box, or a radius around a point, must move."""
