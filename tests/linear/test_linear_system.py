from types import SimpleNamespace

import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose
from scipy import signal, sparse

import tira_jax as tira
from benchmarks import linear_models
from tests.cases import assert_contains, assert_same, bounds, looseness
from tests.linear import exact
from tira_jax import Interval, LinearSystem, Verdict

slow = pytest.mark.slow
A, B = np.array([[-0.1, 1], [-1, -0.1]]), np.array([[0.0], [1]])
C, D = np.array([[1.0, 1]]), np.array([[-0.5]])
BOX, INPUT = Interval([0.9, -0.1], [1.1, 0.1]), Interval([-0.1], [0.3])
HULL = exact.hull(exact.flow(A, B, 12.0), BOX, INPUT)


@pytest.mark.parametrize(
    "kind",
    [np.ndarray.tolist, sparse.csr_array, pytest.param(jax_sparse.BCOO.fromdense, marks=slow)],
)
def test_kinds_of_matrices(kind):
    assert_same(tira.reach(LinearSystem(kind(A), kind(B)), BOX, INPUT, t1=12.0).box, HULL, 2e-3)


@pytest.mark.parametrize("declared", [False, True])
def test_a_negative_index_of_a_bcoo_counts_from_the_end(declared):
    indices = np.array([[0, 0], [-1, -1], [1, -3], [3, 0], [0, 3]])  # The last two are padding.
    matrix = jax_sparse.BCOO((np.array([1.0, 2, 3, 4, 5]), indices), shape=(3, 3))
    plain = tira.DiscreteSystem(lambda t, x, p: matrix @ x)
    system, x = LinearSystem(matrix, discrete=True) if declared else plain, np.array([1.0, 10, 100])
    assert_allclose(matrix @ x, [1, 3, 200])
    assert_same(tira.reach(system, x, method=tira.Embedding()).box, [[1, 3, 200]] * 2)


@slow
def test_a_signal_replays_in_diffrax():
    for times, total in (([0.0], 2), ([0.0, 0.5], -2)):
        signal = tira.Signal(np.array(times), np.array([[1.0], [-5 / 3]])[: len(times)])
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, u: u(t)[0]), diffrax.Tsit5(), 0.0, 2.0, None, 0.0,
            signal, stepsize_controller=diffrax.PIDController(1e-6, 1e-9, jump_ts=signal.jump_ts),
        )  # fmt: skip
        assert_allclose(run.ys[0], total, 1e-9)


def test_an_interrupted_refinement_claims_nothing_false(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("tira_jax.search.budget.Budget.call", interrupt)
    found = tira.refine(LinearSystem(A, B), BOX, INPUT, t1=12.0)
    assert found.stopped == "interrupted" and np.isinf(found.outer.width).all()


def test_an_interrupted_refinement_keeps_the_bound_that_it_has(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("tira_jax.linear.worst_runs.Course.worst", interrupt)
    found = tira.refine(LinearSystem(A, B), BOX, INPUT, t1=12.0)
    assert found.stopped == "interrupted" and np.isnan(found.inner.lower).all()
    assert_contains(found.outer, HULL)
    assert looseness(found.outer, HULL) < 1.05 and "interrupted" in repr(found)


def test_a_sparse_matrix_with_no_entries_is_no_static_gain():
    model = SimpleNamespace(A=sparse.csr_array((2, 2)), B=B, C=C, D=D, dt=0)
    assert LinearSystem.from_state_space(model).sizes == (2, 1)


def test_named_states_and_a_vector_for_b():
    box = tira.reach(
        LinearSystem(A, B[:, 0]), {"a": BOX[0], "b": BOX[1]}, {"u": INPUT[0]}, t1=12.0
    ).box
    assert_same(box["b"], HULL[:, 1], 2e-3)


@pytest.mark.parametrize("make", [signal.StateSpace, control.ss])
@pytest.mark.parametrize("constant", [False, True])
def test_a_state_space_model_gives_its_output(make, constant):
    system = LinearSystem.from_state_space(make(A, B, C, D), constant_input=constant)
    (move,) = exact.flow(A, B, 2.0, 1)
    # A last move puts the output in the first state.
    moves = [move] if constant else exact.flow(A, B, 2.0)
    hull = exact.hull(
        [*moves, np.vstack([np.hstack([C, D]), np.zeros((2, 3))])], BOX, INPUT, constant, [1, 0]
    )
    result = tira.reach(system, BOX, INPUT, t1=2.0)
    assert_contains(result.box, hull, 1e-12)
    assert looseness(result.box, hull) < 1.005
    assert_allclose(result.set.support([1.0]), hull[1], rtol=0.005)


@slow
def test_a_verdict_says_that_its_margin_reads_the_states():
    system = LinearSystem.from_state_space(signal.StateSpace(A, B, C, D))
    found = tira.verify(system, BOX, INPUT, t1=1, margin=lambda t, x: -x[0] - 9)
    assert "not the model's output" in repr(found) and "violation is proved" in repr(found)


def test_a_matrix_beyond_float32_is_told_what_to_do():
    with jax.enable_x64(False), pytest.raises(ValueError, match="1e\\+40.*jax_enable_x64"):
        LinearSystem([[-1e40]])


def test_other_methods_add_the_feedthrough_too():
    system = LinearSystem.from_state_space(signal.StateSpace(A, B, C, D, dt=0.1))
    box = tira.reach(system, BOX, INPUT, t1=1, method=tira.Embedding()).box
    states = exact.hull([exact.augmented(A, B)], BOX, INPUT)
    assert_same(box, states.sum(1, keepdims=True) + np.array([[-0.15], [0.05]]))


class Plant(control.StateSpace):
    pass


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: LinearSystem(np.ones((2, 3))), "must be square"),
        (lambda: LinearSystem(np.ones(3)), "must be a matrix"),
        (lambda: LinearSystem(A, np.ones((3, 1))), "Give B 2 rows"),
        (lambda: LinearSystem(A * np.nan), "A holds NaN"),
        (lambda: LinearSystem(A, [np.inf, 0]), "B holds a number that is infinite"),
        (lambda: LinearSystem(sparse.eye_array(99) * np.nan), "A holds NaN"),
        (lambda: tira.reach(control.ss(A, B, C, D), BOX, INPUT, t1=1), "from_state_space"),
        (lambda: tira.reach(LinearSystem(A, discrete=True), BOX, t1=0.1), "Count steps"),
        (lambda: LinearSystem(1j * A), "real numbers"),
        (lambda: LinearSystem(control.ss(A, B, C, D)), "from_state_space"),
        (lambda: LinearSystem(control.tf([1], [1, 1])), "transfer function"),
        (lambda: LinearSystem.from_state_space(control.tf([1], [1, 1])), "transfer function"),
        (lambda: LinearSystem.from_state_space(signal.lti([1], [1, 1])), "transfer function"),
        (lambda: LinearSystem.from_state_space(signal.lti([], [-1], 1)), "transfer function"),
        (lambda: LinearSystem.from_state_space(signal.dlti(A, B, C, D)), "no sampling period"),
        (lambda: LinearSystem.from_state_space(control.ss(A, B, C, D, True)), "no sampling period"),
        (lambda: LinearSystem.from_state_space(signal.dlti(A, B, C, D, dt=0)), "no sampling"),
        (lambda: LinearSystem.from_state_space(signal.dlti(A, B, C, D, dt=None)), "no sampling"),
        (lambda: LinearSystem.from_state_space(Plant(A, B, C, D, None)), "no sampling"),
        (lambda: LinearSystem.from_state_space(control.ss([], [], [], [[2]])), "static gain"),
        (lambda: LinearSystem.from_state_space((A, B)), r"LinearSystem\(A, B\)"),
        (lambda: tira.reach(LinearSystem(A, B), BOX, t1=1), "B has 1 columns"),
        (lambda: tira.reach(LinearSystem(A), BOX, INPUT, t1=1), "leave p out"),
        (lambda: tira.reach(LinearSystem(A), np.ones(3), t1=1), "A is for 2 states"),
        (lambda: tira.reach(LinearSystem(A), BOX, t1=1, args=(1,)), "takes no args"),
        (lambda: tira.SupportFunction(rtol=0), "rtol"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def replayed(f, x0, inputs, t):
    jumps = inputs.switches if len(inputs.switches) else None
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-12, jump_ts=jumps)
    term = diffrax.ODETerm(lambda t, x, _: f(t, x, inputs(t)))
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, t, None, x0, stepsize_controller=controller
    ).ys[0]


def test_a_violation_that_needs_a_varying_input():
    system = LinearSystem(A, B)

    def verdict(factor):
        top = factor * HULL[1, 0]
        return tira.verify(
            system, BOX, INPUT, t1=12.0, margin=lambda t, x: top - x[0], during=(12, 12)
        )

    proof, refutation = verdict(1.002), verdict(0.998)
    assert proof.verdict is Verdict.SAFE and 0 <= proof.margin[0] <= proof.margin[1] < 0.003
    assert refutation.verdict is Verdict.UNSAFE and refutation.guarantee is tira.Guarantee.VALIDATED
    found = refutation.counterexample
    assert len(found.signal.switches) == 3 and "switches 3 times" in repr(refutation)
    assert BOX.contains(found.x0) and INPUT.contains(found.signal.values).all()
    assert_allclose(replayed(system.f, found.x0, found.signal, found.t), found.x, atol=1e-7)
    assert found.x[0] > 0.998 * HULL[1, 0]


@slow
@pytest.mark.parametrize("model", [linear_models.platoon, linear_models.brake])
def test_competition_problems_that_switch(model):
    model = model()
    for claim, verdict in ((model.holds[0], Verdict.SAFE), (model.fails[0], Verdict.UNSAFE)):
        found = model.verify(*claim)
        assert found.verdict is verdict and found.method == "SupportFunction"


@slow
def test_a_varying_input_refutes_a_system_that_depends_on_time():
    def f(t, x, p):
        return jnp.where(t < 3.3, A, 2 * A) @ x + B @ p

    hull = exact.hull(exact.flow(A, B, 3.3) + exact.flow(2 * A, B, 4.7), BOX, INPUT)
    found = tira.verify(
        tira.ContinuousSystem(f), BOX, INPUT, t1=8.0, during=(8, 8),
        margin=lambda t, x: 0.99 * np.abs(hull[:, 1]).max() - jnp.abs(x[1]),
    )  # fmt: skip
    run = found.counterexample
    assert found.verdict is Verdict.UNSAFE and len(run.signal.switches) > 1
    assert_allclose(replayed(f, run.x0, run.signal, run.t), run.x, atol=1e-6)


def test_refine_closes_its_gap_with_inputs_that_vary():
    system = LinearSystem(A, B)
    found = tira.refine(system, BOX, INPUT, t1=12.0, rtol=0.005)
    assert found.converged and found.pieces == 1
    assert_contains(found.outer, HULL, 1e-12)
    assert_same(found.inner, HULL, 1e-3)
    end = replayed(system.f, found.x0[3], found.signals[3], 12.0)
    assert_allclose([end[1], found.points[3, 1]], bounds(found.inner)[1, 1], atol=1e-7)
