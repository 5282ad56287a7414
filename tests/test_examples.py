import pytest

from examples import metering


@pytest.mark.slow
def test_tuning_for_the_worst_saves_time_and_keeps_the_ramps_from_overflowing(capsys):
    table = metering.main(updates=100)
    for bounds, simulated in (rows.T for rows in table.values()):
        assert (simulated <= bounds + 1e-3).all() and (bounds <= 1.001 * simulated).all()
    hours, queue = table["tuned for the worst"][:, 0]
    assert hours < 0.9 * table["no meters"][0, 0]
    assert queue <= metering.ROOM < table["tuned for the average"][1, 1]
    assert f"{hours:.1f}" in capsys.readouterr().out
