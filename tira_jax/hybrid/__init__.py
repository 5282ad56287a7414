"""Carry Taylor models through guards and resets.

Runs that have taken the same transitions form a *branch*: one Taylor model, with a clock for each
run. Where a guard rises throughout a step, the crossing is a map (`crossing.py`). Where only a part
crosses, both branches carry the whole model, and a condition that says which runs are theirs
(`conditions.py`). Where runs graze a guard, the time is known only to be within the step
(`blending.py`). Branches wait in a pool of fixed size, and further ones are merged with the nearest
of their mode (`branches.py`).
"""
