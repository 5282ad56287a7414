import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tira_jax import Guarantee, Interval, models, plot

WAVE = tira.ContinuousSystem(lambda t, x, p: [jnp.cos(t)])


def rotated(ts):
    """The exact hull of the unit square under the oscillator, over each span."""
    t = np.linspace(ts[:-1], ts[1:], 2001, axis=1)
    rows = np.array([[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]])
    return np.minimum(rows, 0).sum(1).min(-1).T, np.maximum(rows, 0).sum(1).max(-1).T


def test_a_peak_between_the_times_is_held():
    result = tira.tube(
        WAVE,
        [[0], [5]],
        ts=[1, 2, 3],
        method=tira.Embedding(),
        integrator=tira.Integrator(steps=10),
    )
    assert result.guarantee is Guarantee.NUMERICAL and result.boxes.shape == (2, 2, 1)
    assert_allclose(result.boxes.lower[0, :, 0], np.sin([1, 3]), atol=1e-6)
    assert (result.boxes.upper[:, 0, 0] >= np.array([1, 6]) - 1e-6).all()
    assert result.box.upper[0, 0] < 1.001


@pytest.mark.parametrize(
    ("method", "slack"), [(tira.TaylorModel(), 0.02), (tira.SampledData(), 1.2)]
)
def test_a_rotation_does_not_wrap(method, slack):
    model, ts = models.oscillator(), np.linspace(0, 10, 21)
    result, (lower, upper) = tira.tube(model.system, model.x0, ts=ts, method=method), rotated(ts)
    assert result.guarantee is method.guarantee
    for gap in (lower - result.boxes.lower, result.boxes.upper - upper):
        assert gap.min() >= -1e-9 and gap.max() < slack

    plot.pyplot.switch_backend("agg")
    runs = plot.trajectories(model.system, model.x0, ts=ts, count=3)
    assert result.boxes.contains(runs[:, 1:] * (1 - 1e-7)).all()
    assert [ax.get_ylabel() for ax in plot.tube_in_time(result, ts, runs)] == ["x[0]", "x[1]"]
    assert len(plot.tube_in_plane(result, runs).collections[0].get_paths()) == 20
    plot.pyplot.close("all")


def test_every_step_of_a_map_is_held():
    system = tira.DiscreteSystem(lambda t, x, p: -x / 2)
    boxes = tira.tube(system, Interval([4], [8]), ts=[0, 2, 4], method=tira.Embedding()).boxes
    assert_allclose([boxes.lower[:, 0], boxes.upper[:, 0]], [[-4, -1], [8, 2]])


def test_bad_input():
    with pytest.raises(ValueError, match="two times"):
        tira.tube(WAVE, [0], ts=[1])
    with pytest.raises(tira.NotApplicableError, match="PROBABILISTIC"):
        tira.tube(WAVE, [0], ts=[0, 1], method=tira.MonteCarlo(key=0))
