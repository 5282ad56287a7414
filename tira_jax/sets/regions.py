"""Convex parts of the cube [-1, 1]^k, over which the variables of a polynomial set may range."""

from __future__ import annotations

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, ratio, tiny
from ..interval import Interval
from .simplex import best_vertices, with_slopes_of_optimum


class AbstractRegion(eqx.Module):
    @property
    def doubt(self) -> float:
        """How far, in the cube, a point of `nearby` may be from the user's set, rounding aside."""
        return 0

    @abc.abstractmethod
    def __len__(self) -> int:
        """The number of variables, `k`."""

    @abc.abstractmethod
    def support(self, directions: Float[Array, "*count k"]) -> Float[Array, "*count"]:
        """A bound on the greatest `d @ z` in the region, rounded up."""

    @abc.abstractmethod
    def furthest(self, direction: Float[Array, " k"]) -> Float[Array, " k"]:
        """About the point at which that is attained, in a region that has not been restricted."""

    @abc.abstractmethod
    def restricted(self, center: Array, radius: Array) -> AbstractRegion:
        """The region of the `u` for which `center + radius * u` lies in this one."""

    @abc.abstractmethod
    def misses(self, box: Interval) -> Bool[Array, ""]:
        """True only if no point of the box lies in the region."""

    @abc.abstractmethod
    def nearby(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        """`z` if it lies in the region, and otherwise a point of the region near it."""

    @abc.abstractmethod
    def sample(self, key: Array, count: int) -> Float[Array, "count k"]: ...


def _length(vectors: Array) -> Array:
    """The Euclidean norm, with no square that underflows, and a derivative at zero."""
    largest = lax.stop_gradient(jnp.abs(vectors)).max(-1, keepdims=True)
    scaled = jnp.where(largest > 0, ratio(vectors, jnp.where(largest > 0, largest, 1)), 1)
    return largest[..., 0] * jnp.sqrt((scaled**2).sum(-1))


class Ball(AbstractRegion):
    """The `z` for which `offset + scale * z` has a length of at most 1."""

    offset: Array
    scale: Array

    @property
    def doubt(self) -> float:
        """Rounding in an ellipsoid's matrix can thicken a thin axis by its root."""
        return max(1e-6, 2 * float(jnp.finfo(self.scale.dtype).eps) ** 0.5)

    def __len__(self) -> int:
        return len(self.scale)

    def support(self, directions: Array) -> Array:
        stretched = ratio(directions, self.scale)
        slack = summing_error(len(self.scale) + 4, self.scale.dtype) * jnp.abs(stretched).sum(-1)
        bound = _length(stretched) - dot(stretched, self.offset) + slack
        return jnp.fmin(bound, jnp.abs(directions).sum(-1))

    def furthest(self, direction: Array) -> Array:
        return direction / (_length(direction) + tiny(direction))

    def restricted(self, center: Array, radius: Array) -> Ball:
        return Ball(self.offset + self.scale * center, self.scale * radius)

    def misses(self, box: Interval) -> Array:
        nearest = jnp.clip(0, *(self.offset + self.scale * end for end in (box.lower, box.upper)))
        return _length(nearest) > 1 + summing_error(len(box) + 4, box.dtype)

    def nearby(self, z: Array) -> Array:
        point = self.offset + self.scale * z
        return (point / jnp.maximum(_length(point), 1) - self.offset) / self.scale

    def sample(self, key: Array, count: int) -> Array:
        # On a sphere of two more dimensions, the first coordinates are uniform in the ball.
        points = jax.random.normal(key, (count, len(self.scale) + 2), self.scale.dtype)
        return ((points / _length(points)[:, None])[:, :-2] - self.offset) / self.scale


class HalfSpaces(AbstractRegion):
    """The `z` with `normals @ z <= offsets`. The offsets were raised by `slack`, for rounding."""

    normals: Array
    offsets: Array
    slack: Array

    def __len__(self) -> int:
        return self.normals.shape[1]

    def support(self, directions: Array) -> Array:
        A, b = self.normals, self.offsets
        vertices, y = best_vertices(A, b, directions, 1.0)
        bound = dot(y, b) + jnp.abs(directions - dot(y, A)).sum(-1)
        # At most `k` multipliers are not zero.
        terms = dot(y, jnp.abs(b) + jnp.abs(A).sum(1)) + jnp.abs(directions).sum(-1)
        bound += summing_error(2 * A.shape[1], A.dtype) * terms + A.size * tiny(A)
        bound = jnp.fmin(bound, jnp.abs(directions).sum(-1))
        return with_slopes_of_optimum(bound, A, b, directions, vertices, y)

    def furthest(self, direction: Array) -> Array:
        return best_vertices(self.normals, self.offsets, direction[None], 1.0)[0][0]

    def restricted(self, center: Array, radius: Array) -> HalfSpaces:
        A, b = self.normals, self.offsets
        terms = lax.stop_gradient(jnp.abs(b) + dot(jnp.abs(A), jnp.abs(center) + radius))
        slack = summing_error(len(center), A.dtype) * terms + (len(center) + 2) * tiny(A)
        # Each row is scaled to a size of about 1, by a power of two, which is exact.
        size = lax.stop_gradient(dot(jnp.abs(A), radius)) + slack
        unit = jnp.ldexp(jnp.ones_like(b), -jnp.frexp(size)[1])
        offsets = b - dot(A, center) + slack
        return HalfSpaces(A * radius * unit[:, None], offsets * unit, (self.slack + slack) * unit)

    def misses(self, box: Interval) -> Array:
        part = self.restricted(box.center, box.radius)
        return (-jnp.abs(part.normals).sum(1) > part.offsets + part.slack).any()

    def nearby(self, z: Array) -> Array:
        A, inner = self.normals, self._inner()
        lengths = jnp.maximum(_length(A), tiny(A) ** 0.25)

        def project(_: Array, z: Array) -> Array:
            """Onto the half-space that is furthest away."""
            distances = (dot(A, z) - (self.offsets - self.slack)) / lengths
            row = distances.argmax()
            return z - jnp.maximum(distances[row], 0) * A[row] / lengths[row]

        # Projections need not arrive, so the rest of the way is towards an inner point.
        way = lax.fori_loop(0, 2 * len(z) + 4, project, z) - inner
        # Three slacks inside, a point is in the polytope however it is rounded. A flat one has no
        # such points, and there a row may be missed by its slack.
        room = self.offsets - dot(A, inner)
        room = jnp.where(
            room > 4 * self.slack, room - 3 * self.slack, jnp.maximum(room, self.slack)
        )
        return inner + way / jnp.maximum((dot(A, way) / room).max(), 1)

    def sample(self, key: Array, count: int) -> Array:
        (where, depth), (_, k) = jax.random.split(key), self.normals.shape
        drawn = jax.random.uniform(where, (count, k), self.normals.dtype, -1, 1)
        points, inner = jax.vmap(self.nearby)(drawn), self._inner()
        # Points that were outside now lie on the boundary, and are spread inward from it.
        share = jax.random.uniform(depth, (count, 1), drawn.dtype) ** (1 / k)
        inside = (dot(drawn, self.normals.T) <= self.offsets - self.slack).all(1, keepdims=True)
        return jnp.where(inside, drawn, inner + share * (points - inner))

    def _inner(self) -> Array:
        """The mean of the vertices that are furthest from each face."""
        return best_vertices(self.normals, self.offsets, -self.normals, 1.0)[0].mean(0)
