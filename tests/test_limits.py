"""Calls past the limits are refused before anything is compiled, and large real ones are not."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import tira_jax as tira
from tira_jax import Embedding, Grid, Integrator, Interval, SampledData, limits
from tira_jax.batch.source import gather
from tira_jax.limits import TooLargeError
from tira_jax.planning import plan, spot_check

DECAY = tira.ContinuousSystem(lambda t, x, p: -x)
RING = tira.ContinuousSystem(lambda t, x, p: 0.1 * x * jnp.roll(x, 1) - x)
MAP = tira.DiscreteSystem(lambda t, x, p: x / 2)
LOOP = tira.ClosedLoop(lambda t, x, p, u: u - x, lambda t, x: -x, period=1e-3)


def box(n):
    return Interval(np.ones(n), np.full(n, 2.0))


ONE, FOUR, HUNDREDS, HUGE = box(1), box(4), box(400), box(10**5)


@pytest.fixture(autouse=True)
def a_usual_machine(monkeypatch):
    monkeypatch.delenv("TIRA_JAX_LIMITS", raising=False)
    monkeypatch.setattr(limits, "_capacity", lambda: 16e9)
    monkeypatch.setattr(limits, "cores", lambda: 2)


def chosen(system, x0, p=None, t1=1, method=None, steps=None, ts=None, in_memory=True):
    source = gather(system, x0, p, 0, t1, (), Integrator(steps=steps), ts)
    return plan.make_plan(source, method, in_memory=in_memory).candidates[0]


def falsified(**options):
    return SampledData(tira.FalsifiedSensitivity(key=0, **options))


@pytest.mark.parametrize(
    ("x0", "method", "message"),
    [
        (FOUR, tira.TaylorModel(30), r"about [\d.]+ minutes.*Lower the order"),
        (ONE, tira.TaylorModel(5000), "Lower the order"),
        (HUGE, tira.GrowthBound(norm=2), r"about [\d,]+ GB.*Embedding"),
        (HUGE, tira.GrowthBound(-1.0, norm=2), "GB.*check=False"),
        (HUNDREDS, tira.GrowthBound(blocks=[[k] for k in range(400)]), "minutes.*blocks"),
        (HUGE, SampledData(), r"about [\d,]+ GB.*Embedding"),
        (ONE, SampledData(tira.IntervalSensitivity(steps=10**8)), "Lower its steps"),
        (ONE, SampledData(tira.IntervalSensitivity(order=10**400)), "or its order"),
        (HUNDREDS, SampledData(tira.SecondOrderSensitivity([1] * 399 + [10**6])), "fewer samples"),
        (FOUR, falsified(samples=10**9), "GB.*fewer samples"),
        (FOUR, falsified(starts=10**9), "GB.*starts"),
        (FOUR, falsified(steps=10**8), "hour.*steps"),
        (HUNDREDS, tira.QuasiMonteCarlo([1] * 399 + [10**7]), "GB.*fewer samples"),
        (ONE, tira.MonteCarlo(key=0, epsilon=1e-10), "days.*Raise epsilon"),
        (ONE, tira.MonteCarlo(key=0, epsilon=1e-320), "years.*Raise epsilon"),
        (HUGE, tira.MonteCarlo(key=0), "hours.*Raise epsilon"),
        (FOUR, tira.Zonotope(pieces=2**28), "fewer pieces"),
        (FOUR, tira.Zonotope(stretches=10**9), "steps.*stretches"),
        (FOUR, tira.Intersection([tira.TaylorModel(30), falsified(samples=10**9)]), "the order"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_method_is_refused_with_its_estimate_and_what_to_change(x0, method, message, monkeypatch):
    for module, compiling in ((plan, "solve_one"), (spot_check, "_try")):
        monkeypatch.setattr(module, compiling, lambda *_: pytest.fail("It was not refused."))
    with pytest.raises(tira.NotApplicableError, match=message):
        tira.reach(RING, x0, t1=1, method=method)


def test_an_order_is_refused_without_counting_its_terms():
    with pytest.raises(tira.NotApplicableError, match="Lower the order"):
        tira.reach(DECAY, HUGE, t1=1, method=tira.TaylorModel(10**9))


def safe(t, x):
    return 3 - x


JOBS = {
    "reach": lambda s, x0, **k: tira.reach(s, x0, **k),
    "under jit": lambda s, x0, **k: jax.jit(lambda x0: tira.reach(s, x0, **k))(x0),
    "tube": lambda s, x0, t1, **k: tira.tube(s, x0, ts=[0, t1], **k),
    "refine": lambda s, x0, **k: tira.refine(s, x0, **k),
    "verify": lambda s, x0, **k: tira.verify(s, x0, margin=safe, **k),
    "compare": lambda s, x0, **k: tira.compare(s, x0, **k),
    "sweep": lambda s, x0, **k: tira.sweep(s, Grid(x0, 2), out="sweep", **k),
    "abstract": lambda s, x0, t1, **k: tira.abstract(
        type(s)(lambda t, x, p, u: u - x), Grid(x0, 2), [0.0], period=t1, **k
    ),
    "sensitivity": lambda s, x0, **k: tira.sensitivity(s, x0.lower, **k),
    "falsify": lambda s, x0, **k: tira.falsify(s, x0, None, (x0[None], None), key=0, **k),
}


@pytest.mark.parametrize("job", JOBS)
def test_every_job_refuses_too_many_steps(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # These two would choose a Taylor model, which picks its own steps.
    stepping = {"method": Embedding()} if job in ("refine", "verify") else {}
    with pytest.raises(TooLargeError, match=r"1,000,000,000 steps.*500,000,000.*Integrator"):
        JOBS[job](DECAY, ONE, t1=1, integrator=Integrator(steps=10**9), **stepping)
    with pytest.raises(TooLargeError, match="too many.*Shorten t1"):
        JOBS[job](MAP, ONE, t1=2 * 10**9)
    assert not list(tmp_path.iterdir())


IMPLICIT = Integrator(diffrax.Kvaerno5())
SLOW = dict(t1=1, method=Embedding(), integrator=Integrator(steps=10**6))
MANY = Grid(ONE, 10**7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tira.reach(DECAY, ONE, ts=np.broadcast_to(1.0, 10**7)), "10,000,000 times"),
        (lambda: tira.reach(MAP, ONE, ts=range(10**12)), "fewer ts"),
        (lambda: tira.reach(DECAY, HUGE, ts=np.linspace(0, 1, 10**5)), "160.0 GB.*fewer ts"),
        (lambda: tira.reach(RING, HUGE, **SLOW), "1,000,000 steps.*hours.*fewer steps"),
        (lambda: tira.reach(RING, HUGE, t1=1, integrator=IMPLICIT), "GB.*explicit solver"),
        (lambda: tira.reach(DECAY, MANY, **SLOW), "days for 10,000,000 boxes.*sweep"),
        (lambda: tira.sweep(RING, Grid(FOUR, 10**4), t1=1, out="a"), "years.*limit is 30 days"),
        (lambda: tira.sweep(DECAY, Grid(FOUR, 400), t1=1, out="a", chunk=10**10), "smaller chunk"),
        (lambda: Grid(ONE, 10**11).edges(), "along one axis"),
        (lambda: tira.sensitivity(RING, HUGE.lower, t1=1), "GB.*jax.jvp"),
        (lambda: tira.jacobian_bounds(RING, 0, HUGE), "160.0 GB.*fewer boxes or states"),
        (
            lambda: tira.abstract(
                tira.ContinuousSystem(lambda t, x, p, u: u - x**3),
                Grid(ONE, 10**6),
                np.arange(1000.0),
                period=1,
                integrator=SLOW["integrator"],
            ),
            "days for 1,000,000,000 boxes",
        ),
        (lambda: tira.models.traffic(10**5, given_bounds=True), "320.0 GB.*given_bounds"),
        (lambda: tira.refine(RING, HUGE, t1=1), "search of refine.*GB"),
        (lambda: tira.verify(MAP, ONE, t1=10**8, margin=safe), "times.*during"),
        (lambda: JOBS["falsify"](DECAY, ONE, t1=1, rounds=10**9), "rounds"),
    ],
)
def test_other_calls_past_a_limit(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TooLargeError, match=message):
        call()


def test_a_method_that_is_too_dear_is_left_out():
    methods = [tira.MonteCarlo(key=0, epsilon=1e-12), Embedding()]
    for combination in (tira.Intersection(methods), tira.FirstApplicable(methods)):
        result = tira.reach(DECAY, ONE, t1=1, method=combination)
        assert (result.method, result.guarantee.name) == ("Embedding", "NUMERICAL")
        assert_allclose([result.box.lower, result.box.upper], np.array([[1], [2]]) / np.e, 1e-6)
    table = tira.compare(DECAY, ONE, t1=1, methods=methods)
    assert "Raise epsilon" in table["MonteCarlo"].reason and table["Embedding"].result.ok


def test_members_that_fit_alone_are_cut_down_until_they_fit_together():
    dear, dearer = (tira.MonteCarlo(key=0, epsilon=e) for e in (4e-9, 3e-9))
    assert chosen(DECAY, ONE, method=dearer) is dearer
    found = chosen(DECAY, ONE, method=tira.Intersection([dearer, dear, Embedding()]))
    assert [getattr(member, "epsilon", None) for member in found.methods] == [4e-9, None]


def test_the_default_leaves_out_what_is_slow():
    assert "SampledData" in chosen(RING, box(64), ts=np.linspace(0, 1, 100)).name
    name = chosen(RING, box(64), ts=np.linspace(0, 1, 10**6)).name
    assert "SampledData" not in name and "Embedding" in name


def test_what_users_bring_is_not_refused():
    three = tira.models.traffic()
    cells = Grid(three.x0, (1000, 1000, 100))
    assert chosen(three.system, cells, three.p, 30, in_memory=False).name == "Embedding"
    assert chosen(three.system, Grid(three.x0, 10**4), three.p, 30, steps=3, in_memory=False)
    assert chosen(LOOP, FOUR, t1=100).name == chosen(LOOP, FOUR, t1=0.1).name
    assert chosen(MAP, ONE, t1=10**8).name == chosen(MAP, ONE, t1=10).name
    assert chosen(DECAY, ONE, steps=10**8, method=Embedding())
    assert chosen(RING, FOUR, ts=np.linspace(0, 1, 10**6), method=Embedding())
    assert chosen(RING, FOUR, method=tira.MonteCarlo(key=0, epsilon=1e-6))
    assert chosen(RING, FOUR, method=tira.TaylorModel(16), steps=10**9)
    assert chosen(DECAY, FOUR, method=tira.TaylorModel(30))  # No two models are multiplied.
    assert chosen(RING, FOUR, method=tira.Zonotope(pieces=1024, generators=10**9))
    assert chosen(RING, box(2000), method=SampledData())


@pytest.mark.slow
def test_a_million_states_are_not_refused():
    model = tira.models.traffic(10**6)
    for method in (None, tira.GrowthBound(), tira.MixedMonotone(), tira.Monotone()):
        assert chosen(model.system, model.x0, model.p, 30, method, steps=1000)


def test_estimates_can_be_overruled_but_counts_cannot(monkeypatch):
    monkeypatch.setenv("TIRA_JAX_LIMITS", "off")
    assert chosen(RING, FOUR, method=tira.TaylorModel(30)).order == 30
    with pytest.raises(TooLargeError, match="steps"):
        chosen(RING, FOUR, steps=10**10)


def test_sample_counts_beyond_32_bits():
    count = tira.MonteCarlo(key=0, epsilon=1e-8, delta=1e-6).sample_count(6)
    assert count > 2**31
    assert binom.cdf(11, count + 10, 1e-8) < 1e-6 < binom.cdf(11, count - 10, 1e-8)
