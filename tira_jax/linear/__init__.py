"""Systems that are affine in the state and the input, bounded by support functions.

All of it works on the *augmented state* `z = (x, p, 1)`. In it a system is `z' = A z`, and an input
that varies in time adds its departure from its centre through the columns of `A` for `p`.
"""
