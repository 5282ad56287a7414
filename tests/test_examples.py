import pytest

from examples import metering, pendulum
from tira_jax import Verdict


@pytest.mark.slow
def test_tuning_for_the_worst_saves_time_and_keeps_the_ramps_from_overflowing(capsys):
    table = metering.main(updates=100)
    for bounds, simulated in (rows.T for rows in table.values()):
        assert (simulated <= bounds + 1e-3).all() and (bounds <= 1.001 * simulated).all()
    hours, queue = table["tuned for the worst"][:, 0]
    assert hours < 0.9 * table["no meters"][0, 0]
    assert queue <= metering.ROOM < table["tuned for the average"][1, 1]
    assert f"{hours:.1f}" in capsys.readouterr().out


@pytest.mark.slow
def test_training_on_boxes_ends_in_a_proof_that_simulations_bear_out():
    assert pendulum.prove(pendulum.network(0), max_pieces=1).verdict is Verdict.UNSAFE
    *_, (_, losses, found) = pendulum.train(pendulum.partition, seed=0, rounds=3)
    assert found.verdict is Verdict.SAFE and 0 <= found.margin[0] <= found.margin[1]
    assert losses[-1] < losses[0] / 10
