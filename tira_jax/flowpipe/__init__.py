"""Validated propagation of Taylor models through a system."""
