"""Sets of states other than boxes, as initial sets and as results.

Each has `box`, `support(directions)` and `sample(key, count)`, as an `Interval` does.
"""

from .base import AbstractSet
from .ellipsoid import Ellipsoid
from .polytope import Polytope
from .zonotope import Zonotope

__all__ = ["AbstractSet", "Ellipsoid", "Polytope", "Zonotope"]
