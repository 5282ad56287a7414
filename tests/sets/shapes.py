"""Three sets in the plane, with their support functions in closed form."""

import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import sets

CENTER = np.array([1.0, 0.5])
GENERATORS = np.array([[0.3, 0.02, 0.1], [0.3, -0.02, 0.0]])
SHAPE = np.array([[0.09, 0.055], [0.055, 0.04]])
A, B = np.array([[-1.0, 0.0], [0.0, -1.0], [1.0, 2.0]]), np.array([-1.0, -0.5, 2.6])
VERTICES = np.array([[1.0, 0.5], [1.6, 0.5], [1.0, 0.8]])

MAKERS = {
    "zonotope": lambda dtype=float: sets.Zonotope(CENTER.astype(dtype), GENERATORS.astype(dtype)),
    "ellipsoid": lambda dtype=float: sets.Ellipsoid(CENTER.astype(dtype), SHAPE.astype(dtype)),
    "triangle": lambda dtype=float: sets.Polytope(A.astype(dtype), B.astype(dtype)),
}
SUPPORTS = {
    "zonotope": lambda d: d @ CENTER + np.abs(d @ GENERATORS).sum(-1),
    "ellipsoid": lambda d: d @ CENTER + np.sqrt(((d @ SHAPE) * d).sum(-1)),
    "triangle": lambda d: (d @ VERTICES.T).max(-1),
}
ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
DIRECTIONS = np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)
ROTATION = tira.ContinuousSystem(lambda t, x, p: jnp.array([x[1], -x[0]]))


def turn(t):
    return np.array([[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]])


def exact_box(name, matrix):
    return np.array([-SUPPORTS[name](-matrix), SUPPORTS[name](matrix)])


def holds(name, points, tolerance=1e-9):
    return (np.asarray(points) @ DIRECTIONS.T <= SUPPORTS[name](DIRECTIONS) + tolerance).all()
