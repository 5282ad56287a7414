"""Carry Taylor models through guards and resets."""
