"""Named states and inputs, against the same problem written with vectors."""

import json
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import tira_jax as tira
from tests.cases import assert_same
from tira_jax import Embedding, Interval, Zonotope, plot
from tira_jax.cli import main

pyplot.switch_backend("agg")


class Pair(NamedTuple):
    theta: object
    omega: object


class Arm(eqx.Module):
    joint: Pair
    heat: object
    label: str = eqx.field(static=True, default="left")


def named(t, x, p):
    return Pair(theta=x.theta + x.omega / 2, omega=x.omega - p["gain"] * jnp.sin(x.theta))


def plain(t, x, p):
    return jnp.array([x[0] + x[1] / 2, x[1] - p[0] * jnp.sin(x[0])])


NAMED, PLAIN = tira.DiscreteSystem(named), tira.DiscreteSystem(plain)
X0, P = Pair(Interval(0.0, 0.5), Interval(1.0, 2.0)), {"gain": Interval(0.1, 0.2)}
BOX, INPUT = Interval([0, 1], [0.5, 2]), Interval([0.1], [0.2])
OPTIONS = dict(method=Embedding())


def stacked(tree):
    return jax.tree.map(lambda *leaves: np.stack(leaves, -1), tree.theta, tree.omega)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("job", [tira.reach, tira.tube])
def test_results_have_the_tree(job):
    ours, theirs = (job(*a, ts=[1, 2, 3], **OPTIONS) for a in ((NAMED, X0, P), (PLAIN, BOX, INPUT)))
    assert isinstance(ours.box, Pair)
    assert_same(stacked(ours.box), theirs.box, 0)
    assert_same(stacked(ours.boxes), theirs.boxes, 0)
    assert [line.split()[0] for line in repr(ours).splitlines()[-2:]] == ["theta", "omega"]


def test_nested_leaves_of_any_shape():
    def f(t, x, p):
        return Arm(Pair(x.joint.omega, p[0]), x.heat.T * x.joint.theta)

    x0 = Arm(Pair(2, Interval(0, 1)), [[1, Interval(2, 3)], [4, 5]])
    result = tira.reach(tira.DiscreteSystem(f), x0, [Interval(6, 7), 8], **OPTIONS)
    assert_same(result.box.heat, [[[2, 8], [4, 10]], [[2, 8], [6, 10]]], 0)
    assert_same(stacked(result.box.joint), [[0, 6], [1, 7]], 0)
    assert "joint.omega" in repr(result) and "heat[1, 0]" in repr(result)


def test_python_numbers_take_the_precision_of_the_arrays():
    x0 = {"a": np.float32([1, 2]), "b": 3.0}
    result = tira.reach(tira.DiscreteSystem(lambda t, x, p: x), x0, {"c": 1.0}, **OPTIONS)
    assert result.box["b"].dtype == np.float32


def test_a_point_is_read_by_its_names():
    assert_same(stacked(tira.reach(NAMED, Pair(0, 2), {"gain": 1}, **OPTIONS).box), [[1, 2]] * 2)
    scaling = tira.DiscreteSystem(lambda t, x, p: p.omega * x)
    assert_same(tira.reach(scaling, [1.0], Pair(2, 3), **OPTIONS).box, [[3], [3]])


@pytest.mark.slow
def test_the_set_keeps_the_names():
    first = tira.reach(NAMED, X0, P, method=Zonotope()).set
    same = tira.reach(PLAIN, BOX, INPUT, method=Zonotope()).set
    assert first.support(Pair(1, -1)) == first.support([1, -1]) == same.support([1, -1])
    assert first.sample(0, 5).omega.shape == (5,) and first.box.theta.shape == ()
    second = tira.reach(NAMED, first, P, output=lambda t, x: x.omega, method=Zonotope())
    assert_same(second.box, tira.reach(PLAIN, same, INPUT, output=[0, 1], method=Zonotope()).box)


@pytest.mark.slow
def test_a_set_with_names():
    center, options = Pair(0.25, 1.5), dict(p=P, method=Zonotope())
    square = tira.sets.Zonotope(center, np.diag([0.25, 0.5]))
    rows = np.vstack([np.eye(2), -np.eye(2)])
    polytope = tira.sets.Polytope(rows, [0.5, 2, 0, -1], names=center)
    for shape in (square, polytope):
        assert_same(stacked(shape.box), BOX)
        assert_same(tira.reach(NAMED, shape, **options).box.theta[None], [[0.5], [1.5]])
    disc = tira.sets.Ellipsoid(center, np.eye(2))
    assert_allclose(disc.support({"theta": 0, "omega": 1}), 2.5)
    assert plot.outline(disc).get_ylabel() == "omega"
    with pytest.raises(ValueError, match="unbounded: omega has no lower"):
        tira.sets.Polytope(rows[:3], [1, 1, 1], names=center)


@pytest.mark.slow
def test_grids_vmap_and_grad():
    grid = tira.Grid(X0, Pair(theta=2, omega=3))
    cells = tira.reach(NAMED, grid, P, **OPTIONS)
    expected = tira.reach(PLAIN, tira.Grid(BOX, (2, 3)), INPUT, **OPTIONS).box
    assert_same(stacked(cells.box), expected, 0)
    mapped = jax.jit(jax.vmap(lambda x0: tira.reach(NAMED, x0, P, **OPTIONS)))(grid.cells())
    assert_same(stacked(mapped.box), expected)
    assert grid.index({"omega": np.array([1.1, 1.9]), "theta": 0.4}).tolist() == [3, 5]
    slope = jax.grad(lambda x0: tira.reach(NAMED, x0, P, **OPTIONS).box.theta.upper)(X0)
    assert (slope.theta.upper, slope.omega.upper, slope.omega.lower) == (1, 0.5, 0)


def test_loops_jumps_domains_and_given_bounds():
    x0, options = {"x": Interval(1, 2)}, dict(t1=1, **OPTIONS)
    loop = tira.ClosedLoop(lambda t, x, p, u: {"x": u}, lambda x: -x["x"], period=1)
    assert_allclose(tira.reach(loop, x0, t1=0.5, method=Zonotope()).box["x"].upper, 1)
    hops = tira.ImpulsiveSystem(
        tira.DiscreteSystem(lambda t, x, p: x), lambda t, x, p: {"x": 3 * x["x"]}, period=1
    )
    assert_allclose(tira.reach(hops, x0, **options).box["x"].upper, 6)

    def slopes(t, x, p):
        return Interval(-jnp.ones((1, 1)) * x["x"].upper, 1.0), None

    bounded = tira.DiscreteSystem(
        lambda t, x, p: {"x": jnp.minimum(x["x"], 2)}, domain={"x": Interval(0, 2)},
        jacobian_bounds=slopes,
    )  # fmt: skip
    assert tira.reach(bounded, x0, method=tira.MixedMonotone()).box["x"].upper == 2


@pytest.mark.slow
def test_refine_and_verify():
    options = dict(t1=1, progress=False, **OPTIONS)
    found = tira.refine(NAMED, X0, P, **options)
    assert_same(stacked(found.outer), tira.refine(PLAIN, BOX, INPUT, **options).outer, 0)
    assert found.points.theta[2] == 1.5 == found.x0.theta[2] + found.x0.omega[2] / 2
    assert found.p["gain"].shape == (4,) and "omega" in repr(found)
    proof = tira.verify(NAMED, X0, P, margin=lambda t, x: 1.4 - x.theta, **options)
    assert proof.counterexample.x.theta > 1.4 and "x0 = {theta: 0.5, omega: 2.0}" in repr(proof)


@pytest.mark.slow
def test_compare_sensitivity_and_falsify():
    assert "theta=[0.5, 1.5]" in repr(tira.compare(NAMED, X0, P, methods=[Embedding()]))
    sx, sp = tira.sensitivity(NAMED, Pair(0.5, 1), {"gain": 2})
    assert_allclose(np.hstack([sx, sp]), [[1, 0.5, 0], [-2 * np.cos(0.5), 1, -np.sin(0.5)]])
    assert tira.jacobian_bounds(NAMED, 0, X0, P)[1].shape == (2, 1)
    bounds = Interval(-np.ones((2, 2)), np.ones((2, 2))), Interval(np.zeros((2, 1)), 0.0)
    found = tira.falsify(NAMED, X0, P, bounds, key=0)
    assert found.x0.theta > 0.4 and "Sp[omega, gain]" in repr(found)


def test_a_sweep_stores_the_names(tmp_path):
    result = tira.sweep(NAMED, tira.Grid(X0, 2), P, out=tmp_path, progress=False, **OPTIONS)
    loaded = tira.load_sweep(tmp_path)
    assert list(loaded.box) == ["theta", "omega"] and "omega" in repr(loaded)
    assert_array_equal(loaded.box["theta"].upper, result.box.theta.upper)
    assert_allclose(result.box.theta.upper, [1, 1.25, 1.25, 1.5])


def test_synthesis(tmp_path):
    system = tira.DiscreteSystem(lambda t, x, p, u: Pair(x.theta / 4 + u[0], x.omega / 2))
    grid = tira.Grid(Pair(Interval(0, 8), Interval(-1, 1)), Pair(8, 2))
    abstraction = tira.abstract(
        system, grid, [0.5, 3.2], periodic=["theta"], measurement_error=Pair(0.0, 0.0)
    )
    target = grid.inside(Pair(Interval(3, 6), Interval(-1, 1)))
    tira.solve_reach_avoid(abstraction, target).save(tmp_path / "c")
    controller = tira.Controller.load(tmp_path / "c")
    assert abstraction.periodic == (0,) and controller({"omega": 0.5, "theta": 2.5}) == 3.2
    states, _ = controller.simulate(system, Pair(np.array([2.5, 6.5]), 0.5), steps=3)
    assert_allclose(states.theta[:, -1], [3.825, 4.825])
    assert plot.winning_set(controller, states, states=("omega", "theta")).get_xlabel() == "omega"


def test_plots():
    result, ts = tira.reach(NAMED, X0, P, method=Zonotope()), [0, 1, 2]
    cells = tira.reach(NAMED, tira.Grid(X0, 3), P, **OPTIONS)
    cloud = plot.end_states(NAMED, X0, P, count=20)
    ax = plot.reach_boxes({"one": result, "grid": cells}, cloud, states=("omega", "theta"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("omega", "theta")
    assert_array_equal(ax.lines[0].get_xdata(), cloud.omega)
    ax = plot.boxes(cells.box)
    assert ax.get_xlabel() == "theta" and len(ax.collections[0].get_paths()) == 9
    spans = tira.tube(NAMED, X0, P, ts=ts, **OPTIONS)
    runs = plot.trajectories(NAMED, X0, P, ts=ts, count=2)
    assert [ax.get_ylabel() for ax in plot.tube_in_time(spans, ts, runs)] == ["theta", "omega"]
    assert len(plot.tube_in_plane(spans, runs).lines) == 2
    with pytest.raises(ValueError, match="no state 'speed'. There are 'theta', 'omega'"):
        plot.boxes(result, states=("theta", "speed"))


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    (tmp_path / "m.py").write_text(
        "import tira_jax as tira\n"
        "system = tira.DiscreteSystem(lambda t, x, p: {'a': 2 * x['a'], 'b': x['b']})\n"
        "model = tira.models.Model(system, {'a': tira.Interval(1, 2), 'b': 0})\n"
    )
    common = [f"{tmp_path}/m.py:model", "--method=embedding", "--json", f"--plot={tmp_path}/p.png"]
    assert main(["reach", "--partition=1", *common]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["upper"] == [[4, 0]] and shown["names"] == [["a", []], ["b", []]]
    assert main(["verify", "--margin=x['a'] <= 3", "--t1=1", *common]) == 1
    assert json.loads(capsys.readouterr().out)["counterexample"]["x"] == {"a": 4, "b": 0}


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: {"q": x["q"]}, "f returned lacks 'v'"),
        (lambda x: {**x, "w": 0.0}, "has 'w', which the state does not"),
        (lambda x: {**x, "v": x["q"]}, r"shape \(2,\) for 'v', but the state has \(\)"),
        (lambda x: {**x, "q": {"a": 0.0}}, "lacks 'q' and has 'q.a'"),
        (lambda x: jnp.zeros(3), "no names, but the state has 'q', 'v'"),
        (lambda x: NamedTuple("Q", [("q", float), ("v", float)])(**x), "the same kind of tree"),
        (lambda x: {**x, "v": x["q"][2]}, "beyond"),
    ],
)
def test_a_tree_from_f_that_differs(f, message):
    with pytest.raises(ValueError, match=message):
        tira.reach(tira.DiscreteSystem(lambda t, x, p: f(x)), {"q": [0, 1], "v": 0})


@pytest.mark.parametrize(
    ("x0", "error", "message"),
    [
        ({"a": {"b": np.nan}}, ValueError, "'a.b' of x0 holds NaN"),
        ({"a": "one"}, TypeError, "'a' of x0 must be an Interval"),
        ({"a": tira.sets.Zonotope([0], [[1]])}, TypeError, "'a' of x0"),
        ({"a": [[1, 2], [3]]}, ValueError, "'a' of x0 is not a rectangular"),
        ({}, ValueError, "no entries"),
        ([Interval([0], [1]), Interval([0], [1])], ValueError, "Join them in one Interval"),
    ],
)
def test_a_bad_leaf_is_named(x0, error, message):
    with pytest.raises(error, match=message):
        tira.reach(tira.DiscreteSystem(lambda t, x, p: x), x0)
