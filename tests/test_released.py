"""Programs that were written against the release 0.1.0 still run."""

import importlib
from collections import namedtuple
from pathlib import Path

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.test_docs import new_session, run_page  # noqa: F401

MANUAL = Path(__file__).parent / "fixtures/manual-0.1.0"


@pytest.mark.whole
@pytest.mark.parametrize("page", sorted(MANUAL.glob("*.md")), ids=lambda page: page.stem)
def test_the_examples_of_its_manual(page, new_session):  # noqa: F811
    run_page(page)


@pytest.mark.parametrize("path", (MANUAL / "names.txt").read_text().split())
def test_the_paths_of_its_api_page(path):
    home, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(home), name).__name__.endswith(name)


def test_the_path_by_which_a_pickled_box_is_rebuilt():
    assert importlib.import_module("tira_jax.arithmetic.interval").between(1, 2).upper == 2


def test_a_namedtuple_of_numbers_is_still_a_vector():
    Pair = namedtuple("Pair", "a b")
    system = tira.DiscreteSystem(lambda t, x, p: 2 * x + jnp.eye(2) @ p)
    box = tira.reach(system, Pair(1.0, 2.0), Pair(3.0, 4.0), method=tira.Embedding()).box
    assert_allclose(box.center, [5, 8])


class Shifted(tira.AbstractMethod):
    """For `x' = p`. It has fields whose names the library might have come to use."""

    cost: float
    step: float
    guarantee = tira.Guarantee.NUMERICAL

    def propagate(self, problem):
        speed, time = problem.enclose(problem.t0, problem.x0, problem.p), problem.t1 - problem.t0
        lower, upper = problem.x0.lower + time * speed.lower, problem.x0.upper + time * speed.upper
        return tira.Interval(lower - self.cost, upper + self.step)


def test_a_method_with_propagate_alone_gets_what_is_new():
    system, p = tira.ContinuousSystem(lambda t, x, p: p), tira.Interval([1, 0], [2, 0])
    diamond, options = tira.sets.Zonotope([0, 0], [[1, 1], [1, -1]]), dict(method=Shifted(0.0, 0.0))
    result = tira.reach(system, diamond, p, t1=1, output=[[1, 1]], **options)
    assert_allclose([result.box.lower, result.box.upper], [[-3], [6]])
    spans = tira.tube(system, [0, 0], p, ts=[0, 1, 2], **options).boxes
    assert_allclose([spans.lower[:, 0], spans.upper[:, 0]], [[0, 1], [2, 4]], atol=1e-7)
