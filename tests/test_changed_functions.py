"""A result is for what a user's function computes at the time of the call."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import tira_jax as tira
from tests import holders
from tests.compiles import nothing_compiled
from tests.holders import HOLDERS, IN_JAX, IN_PYTHON
from tira_jax import Interval
from tira_jax.measures import margin_inside
from tira_jax.program import retracing

slow = pytest.mark.slow
BOX = Interval([1.0], [2.0])
EMBEDDING = tira.Embedding()


def bounds(box):
    return np.ravel([box.lower, box.upper]).tolist()


def step(f, x0=BOX, p=None, **options):
    return bounds(tira.reach(tira.DiscreteSystem(f), x0, p, method=EMBEDDING, **options).box)


@pytest.mark.parametrize("kind", [*IN_PYTHON, *(pytest.param(k, marks=slow) for k in IN_JAX)])
def test_a_rate_that_changes_between_calls(kind):
    scale, put = HOLDERS[kind]()
    system = tira.ContinuousSystem(lambda t, x, p: scale(x))
    for k in (-1.0, 1.0):
        put(k)
        box = tira.reach(system, [1.0], t1=1, method=EMBEDDING).box
        assert_allclose(bounds(box), math.exp(k), rtol=1e-5)


@pytest.mark.parametrize("kind", HOLDERS)
@settings(max_examples=3)
@given(st.lists(st.sampled_from([-1.5, 0.25, 3.0]), min_size=2, max_size=4))
def test_any_changes_through_any_object(kind, values):
    scale, put = HOLDERS[kind]()
    enclosure = tira.enclose(scale)
    for k in [0.25, 3.0, *values]:
        put(k)
        assert bounds(enclosure(BOX)) == sorted([k, 2 * k])


@pytest.mark.parametrize("holder", [holders.Slots(), argparse.Namespace()])
def test_an_object_in_args(holder):
    for holder.k in (2.0, 3.0):
        assert step(lambda t, x, p, c: c.k * x, args=(holder,)) == [holder.k, 2 * holder.k]


def test_a_rebuilt_closure_compiles_nothing():
    def run():
        table = np.array([3.0])
        helper = jax.jit(lambda x: jax.nn.relu(x) * table)
        return step(lambda t, x, p: jax.lax.scan(lambda y, _: (helper(y), None), x, length=2)[0])

    run()
    with nothing_compiled():
        assert run() == [9, 18]


def test_an_array_that_has_changed_is_not_mistaken_for_a_copy_of_its_old_self():
    def enclosure(k, **options):
        return tira.enclose(lambda x: jax.jit(lambda y: k * y)(x), **options)(BOX)

    old = np.array([7.0])
    enclosure(old)
    old += 1
    assert_allclose(bounds(enclosure(np.array([7.0]), rounding=True)), [7, 14])


def test_the_sign_of_zero_counts():
    for zero in (0.0, -0.0):
        box = tira.enclose(lambda x, zero=zero: jnp.copysign(x, zero))(BOX)
        assert bounds(box) == sorted(math.copysign(x, zero) for x in (1, 2))


def test_a_message_quotes_the_function_at_hand():
    first = lambda x: jax.lax.lgamma(x)  # noqa: E731
    second = lambda x: jax.lax.lgamma(x)  # noqa: E731
    for function in (first, second, first):
        line = function.__code__.co_firstlineno
        with pytest.raises(tira.UnsupportedOperationError, match=rf"functions.py:{line}\b"):
            tira.enclose(function)(BOX)


def test_closed_over_tracers_belong_to_one_call():
    def upper(k):
        return tira.enclose(lambda x: k * k * x)(BOX).upper[0]

    assert [jax.grad(upper)(k) for k in (1.0, 3.0)] == [4, 12]


def test_traces_are_not_kept_for_ever(monkeypatch):
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    monkeypatch.setattr(retracing, "_RETIRED_AT_MOST", 4)
    enclosure, sizes = tira.enclose(jax.jit(lambda x: x * x + x)), []
    for _ in range(24):
        enclosure(BOX)
        sizes.append(trace_to_jaxpr.cache_info().currsize)
    assert max(sizes[16:]) <= max(sizes[8:16])


def test_jaxs_own_functions_are_not_traced_again():
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    def f(x):
        return jnp.interp(x, np.arange(3.0), np.arange(3.0)) * x

    # Newer JAX holds the search as one primitive, which is expanded by tracing.
    expansions = str(jax.make_jaxpr(f)(1.0)).count("SearchSorted[")
    enclosure = tira.enclose(f)
    enclosure(BOX)
    before = trace_to_jaxpr.cache_info().misses
    assert bounds(enclosure(BOX)) == [1, 4]
    assert trace_to_jaxpr.cache_info().misses == before + 1 + expansions


def test_a_function_is_traced_once_for_each_call():
    calls = []
    loop = tira.ClosedLoop(
        tira.DiscreteSystem(lambda t, x, p, u: calls.append("f") or x + u),
        lambda x: calls.append("controller") or holders.K * x,
        period=2,
    )
    for k in (1.0, 2.0):
        holders.put_global(k)
        box = tira.reach(loop, BOX, t1=2, method=EMBEDDING).box
        assert bounds(box) == [1 + 2 * k, 2 + 4 * k]
    assert calls == ["controller", "f"] * 2


@pytest.mark.parametrize(
    "system",
    [
        tira.ClosedLoop(tira.DiscreteSystem(lambda t, x, p, u: u), holders.Module()),
        tira.ImpulsiveSystem(
            tira.DiscreteSystem(lambda t, x, p: x), lambda t, x, p: holders.Module()(x), period=1
        ),
    ],
)
def test_controllers_and_jumps(system):
    for k in (2.0, 3.0):
        holders.put_global(k)
        assert_allclose(bounds(tira.reach(system, BOX, t1=1, method=EMBEDDING).box), [k, 2 * k])


SAFE = Interval([-1.0], [10.0])


@pytest.mark.parametrize("method", [EMBEDDING, pytest.param(None, marks=slow)])
def test_a_safe_set_that_is_rebound(method, monkeypatch):
    def margin(t, x):
        return margin_inside(x, SAFE)

    def verdict():
        system, x0 = tira.ContinuousSystem(lambda t, x, p: jnp.ones(1)), Interval([0], [0.1])
        return tira.verify(system, x0, t1=2, margin=margin, method=method).verdict

    assert verdict() == tira.Verdict.SAFE
    monkeypatch.setitem(globals(), "SAFE", Interval([-1.0], [0.5]))
    assert verdict() == tira.Verdict.UNSAFE


class Growth:
    def __call__(self, t, x_radius, p_radius):
        return self.factor * x_radius


def on_a_grid(bound):
    return tira.QuasiMonteCarlo(1, growth=bound)


@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (tira.DiscreteSystem, on_a_grid),
        (tira.ContinuousSystem, lambda bound: bound),
        pytest.param(tira.ContinuousSystem, lambda m: tira.Intersection([m, m]), marks=slow),
    ],
)
def test_a_growth_function(kind, wrap):
    growth, system = Growth(), kind(lambda t, x, p: 0 * x)
    method, center = wrap(tira.GrowthBound(growth=growth)), 0 if system.discrete else 1.5
    for growth.factor in (2.0, 4.0):
        box = tira.reach(system, BOX, t1=1, method=method, check=False).box
        assert_allclose(
            bounds(box), [center - growth.factor / 2, center + growth.factor / 2], rtol=1e-6
        )


def test_a_function_for_the_jacobian_bounds():
    def given_bounds(t, x, p):
        return Interval([[-holders.K]], [[holders.K]]), None

    system = tira.DiscreteSystem(lambda t, x, p: 0 * x, jacobian_bounds=given_bounds)
    for k in (2.0, 4.0):
        holders.put_global(k)
        assert bounds(tira.jacobian_bounds(system, 0, BOX)[0]) == [-k, k]
        box = tira.reach(system, BOX, method=tira.QuasiMonteCarlo(1), check=False).box
        assert_allclose(bounds(box), [-k / 2, k / 2])


@pytest.mark.parametrize("primitive", [False, True])
def test_the_functions_of_a_rule(primitive):
    rule = {
        "enclosure": jax.jit(lambda x: Interval(x.lower - holders.K, x.upper + holders.K)),
        "slopes": lambda x: Interval(1 - holders.K, 1 + holders.K),
    }
    if primitive:
        same = Primitive("same")
        same.def_abstract_eval(lambda x: x)
        ruled = tira.register_rule(same, **rule).bind
    else:
        ruled = tira.register_rule(lambda x: x + holders.K * jnp.sin(x), **rule)
    system = tira.DiscreteSystem(lambda t, x, p: ruled(x))
    for k in (1.0, 3.0, 1.0):
        holders.put_global(k)
        assert bounds(tira.enclose(ruled)(BOX)) == [1 - k, 2 + k]
        assert bounds(tira.jacobian_bounds(system, 0, BOX)[0]) == [1 - k, 1 + k]


def test_a_simulation_of_a_controller():
    system = tira.DiscreteSystem(lambda t, x, p, u: holders.Module()(x) + u)
    holders.put_global(0.5)
    grid = tira.Grid(Interval([-1], [1]), 4)
    controller = tira.solve_safety(
        tira.abstract(system, grid, [[0.0]], progress=False), np.ones(4, bool)
    )
    for k in (0.5, 0.25):
        holders.put_global(k)
        assert_allclose(controller.simulate(system, [0.8], steps=1)[0][1], 0.8 * k)


def test_compare():
    system = tira.DiscreteSystem(lambda t, x, p: holders.Module()(x))
    for k in (2.0, 3.0):
        holders.put_global(k)
        entry = tira.compare(system, BOX, methods=[EMBEDDING])["Embedding"]
        assert bounds(entry.result.box) == [k, 2 * k]
