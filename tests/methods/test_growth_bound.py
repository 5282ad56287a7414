"""Each variant of the growth bound against its closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import tira_jax as tira
from tests.cases import assert_same
from tira_jax import GrowthBound, Interval

A = np.array([[-1.0, 2.0, 0.0], [-1.5, -0.5, 0.3], [0.2, -0.4, -2.0]])
B = np.array([[1.0], [0.0], [-2.0]])
C = np.where(np.eye(3), A, np.abs(A))
CENTER, RADIUS, INPUT_RADIUS = np.array([1.0, -1.0, 0.5]), np.array([0.1, 0.3, 0.2]), 0.05
EFFECT = np.abs(B[:, 0]) * INPUT_RADIUS
X0, P = Interval(CENTER - RADIUS, CENTER + RADIUS), Interval([-INPUT_RADIUS], [INPUT_RADIUS])
SYSTEM = tira.ContinuousSystem(lambda t, x, p: A @ x + B @ p)
LOG_NORMS = {1: C.sum(0).max(), 2: np.linalg.eigvalsh(A + A.T)[-1] / 2, np.inf: C.sum(1).max()}


def reach(method, system=SYSTEM, **options):
    return tira.reach(system, X0, P, t0=2, t1=3, method=method, **options)


def grown(matrix, radius, effect):
    """The solution of `r' = matrix r + effect` after unit time."""
    affine = np.vstack([np.column_stack([matrix, effect]), np.zeros(len(radius) + 1)])
    return (expm(affine) @ np.append(radius, 1))[:-1]


def around_center(radius):
    return expm(A) @ CENTER - radius, expm(A) @ CENTER + radius


def test_computed_matrix():
    assert_same(reach(GrowthBound()).box, around_center(grown(C, RADIUS, EFFECT)))


def test_given_matrix_and_input_effect():
    result = reach(GrowthBound(C + 0.1, input_effect=2 * EFFECT))
    assert_same(result.box, around_center(grown(C + 0.1, RADIUS, 2 * EFFECT)))
    assert result.assumptions == ("the given contraction holds", "the given input effect holds")


@pytest.mark.parametrize(("norm", "given"), [(1, False), (2, False), (np.inf, False), (2, True)])
def test_a_scalar_factor_bounds_the_norm_and_not_each_half_width(norm, given):
    factor = LOG_NORMS[norm] + 0.1 * given
    radius = grown([factor], [np.linalg.norm(RADIUS, norm)], [np.linalg.norm(EFFECT, norm)])
    assert_same(reach(GrowthBound(factor if given else None, norm=norm)).box, around_center(radius))


def test_blocks():
    pair, single, size = [0, 2], [1], np.linalg.norm
    inner = A[np.ix_(pair, pair)]
    matrix = [
        [np.linalg.eigvalsh(inner + inner.T)[-1] / 2, size(A[pair, 1])],
        [size(A[1, pair]), A[1, 1]],
    ]
    radii = grown(matrix, *([size(v[pair]), size(v[single])] for v in (RADIUS, EFFECT)))
    assert_same(reach(GrowthBound(blocks=[pair, single])).box, around_center(radii[[0, 1, 0]]))


def test_the_2_norm_needs_no_lower_bound_on_the_diagonal():
    given = Interval(np.where(np.eye(3), -np.inf, A), A), Interval(B, B)
    system = tira.ContinuousSystem(SYSTEM.f, jacobian_bounds=given)
    factor = np.linalg.eigvalsh(C + C.T)[-1] / 2
    radius = grown([factor], [np.linalg.norm(RADIUS)], [np.linalg.norm(EFFECT)])
    assert_same(reach(GrowthBound(norm=2), system, check=False).box, around_center(radius))


@pytest.mark.slow
def test_a_growth_function_gets_the_elapsed_time_and_both_radii():
    def growth(elapsed, radius, input_radius):
        return jnp.exp(2 * elapsed) * (radius.max() + 2 * elapsed * input_radius) * jnp.ones(3)

    assert_same(reach(GrowthBound(growth=growth)).box, around_center(np.exp(2) * 0.4))


def test_a_domain_keeps_the_slopes_from_where_no_trajectory_goes():
    # The slope -2 x is at most 0 in the domain, so the radius cannot grow.
    system = tira.ContinuousSystem(lambda t, x, p: -(x**2), domain=Interval([0], [np.inf]))
    result = tira.reach(system, Interval([0], [2]), t1=3, method=GrowthBound())
    assert_same(result.box, ([0], [1 / 4 + 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contraction": 0.5}, "bounds a norm"),
        ({"norm": 3}, "1, 2 or inf"),
        ({"contraction": np.eye(2)}, r"shape \(2, 2\).*\(3, 3\)"),
        ({"contraction": A}, "cannot be negative"),
        ({"contraction": Interval(A, C)}, "not an Interval"),
        ({"contraction": C, "blocks": [[0], [1, 2]]}, "each block"),
        ({"blocks": [[0, 1], [1, 2]]}, "each of the states"),
        ({"input_effect": [1.0]}, r"input_effect has shape \(1,\)"),
        ({"input_effect": -EFFECT}, "cannot be negative"),
        ({"growth": lambda t, x, p: x, "norm": 2}, "alone"),
        ({"growth": lambda t, x, p: t}, "a radius for each state"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reach(GrowthBound(**options), check=False)


@pytest.mark.parametrize(
    ("contraction", "effect", "entry"),
    [(C - np.diag([0, 0.1, 0]), EFFECT, r"contraction\[1, 1\]"), (C, EFFECT / 2, "input_effect")],
)
def test_false_bounds_are_contradicted_with_a_point_unless_unchecked(contraction, effect, entry):
    method = GrowthBound(contraction, input_effect=effect)
    with pytest.raises(ValueError, match=entry + r".*contradicted.*x0 = \[.*check=False"):
        reach(method)
    assert reach(method, check=False).ok


def test_a_false_growth_function_is_contradicted():
    with pytest.raises(ValueError, match=r"growth\[\d\].*contradicted"):
        reach(GrowthBound(growth=lambda t, x, p: x * jnp.exp(-5 * t)))
