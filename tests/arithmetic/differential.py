"""Bounds in each arithmetic, beside what JAX itself computes at points."""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tests.arithmetic.sampling import boxes, faults, joined, lowered, points, program_of, survey
from tira_jax.arithmetic.affine.arithmetic import LinearBounds, expanded
from tira_jax.arithmetic.affine.form import Frame
from tira_jax.arithmetic.taylor.arithmetic import modelling
from tira_jax.arithmetic.taylor.model import TaylorArray, bound
from tira_jax.arithmetic.taylor.space import Space
from tira_jax.interval import between, lift
from tira_jax.program.operations import apply


def _rounded(function, program, box):
    return tira.enclose(function, rounding=True)(box)


def linear_bounds(program, center, generators):
    """On a zonotope, the output is within `error` of `value + matrix @ (z - center)`."""
    (y,) = expanded(program, lambda z: [z], center, Frame(generators.T))
    return LinearBounds(y.center, jnp.moveaxis(y.slopes, 0, -1), y.radius)


def _affine(function, program, box):
    value, matrix, error = linear_bounds(program, box.center, jnp.diag(box.radius))
    reach = jnp.abs(matrix) @ box.radius + error
    # A form that is not finite claims nothing.
    known = jnp.isfinite(value + reach)
    return between(
        jnp.where(known, value - reach, -np.inf), jnp.where(known, value + reach, np.inf)
    )


def _taylor(function, program, box):
    space = Space(variables=3, order=1, errors=0, times=2)
    terms = jnp.concatenate([box.center[:, None], jnp.diag(box.radius)], 1)
    x = TaylorArray(terms[..., None] * np.array([1, 0]), jnp.zeros(3), space)
    return lift(bound(program.strict.evaluate(modelling, [x])[0]))


BOUNDS = {"rounded": _rounded, "affine": _affine, "taylor": _taylor}
ARITHMETICS = ["intervals", "slopes", "scalars", "points", *BOUNDS]


def misses(functions, arithmetic):
    """For each function with a finite value outside its bounds, a description of one."""
    box = boxes(3, count=96)
    function, places = joined(functions, box.lower[0])
    if arithmetic in ("intervals", "slopes", "scalars"):
        scalar, slopes = arithmetic == "scalars", arithmetic != "intervals"
        found = survey(function, box, scalar=scalar, slopes=slopes)
        return {name: text for name, place in places.items() if (text := faults(found, place))}
    x = points(box)
    y = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(x))
    program = program_of(function, jax.ShapeDtypeStruct((3,), box.dtype))
    if arithmetic == "points":
        at = jax.vmap(jax.vmap(lambda x: jnp.stack(lowered(program).evaluate(apply, list(x)))))
        lower = upper = np.asarray(jax.jit(at)(x))
    else:
        found = jax.jit(jax.vmap(lambda box: BOUNDS[arithmetic](function, program, box)))(box)
        lower, upper = (
            np.broadcast_to(end[:, None], y.shape) for end in (found.lower, found.upper)
        )
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * (1 + abs(y))
        wrong = np.isfinite(y) & ~((lower - slack <= y) & (y <= upper + slack))
    return {
        name: f"output {j - place.start} is {y[b, k, j]} at {x[b, k]}, "
        f"outside [{lower[b, k, j]}, {upper[b, k, j]}] on {box[b]}"
        for name, place in places.items()
        for b, k, j in (np.argwhere(wrong[..., place]) + np.array([0, 0, place.start]))[:1]
    }
