"""`max_seconds`, on a clock that moves only when compiled code runs."""

import threading

import jax
import numpy as np
import pytest

import tira_jax as tira
from tests.compiles import nothing_compiled
from tira_jax import Interval
from tira_jax.compiling import Quick
from tira_jax.search import budget
from tira_jax.search.budget import Budget, OutOfTime

# On [0, 1] its range is [0, 1/4], and an enclosure of any piece around 1/2 exceeds that.
LOGISTIC = tira.DiscreteSystem(lambda t, x, p: x * (1 - x))
OPTIONS = dict(t1=1, method=tira.Embedding(), progress=False, max_pieces=10**6)


class Clock:
    def __init__(self):
        self.time, self.lock = 0.0, threading.Lock()

    def monotonic(self):
        return self.time


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(budget, "time", clock := Clock())
    return clock


@pytest.fixture
def ticking(clock, monkeypatch):
    """Each run of compiled code takes a second."""
    wrap = budget.for_another_thread

    def timed(work):
        def run():
            with clock.lock:
                clock.time += 1
            return work()

        return wrap(run)

    monkeypatch.setattr(budget, "for_another_thread", timed)
    monkeypatch.setattr(budget, "cores", lambda: 2)
    return clock


@pytest.mark.parametrize("seconds", [5.5, 15.5, 100])
def test_refine_stops_in_time_with_a_sound_box(ticking, seconds):
    found = tira.refine(LOGISTIC, Interval([0], [1]), rtol=0, max_seconds=seconds, **OPTIONS)
    assert found.stopped == "budget" and seconds <= ticking.time <= 1.2 * seconds
    assert found.outer.contains(Interval([0], [0.25]))
    assert seconds < 100 or (found.pieces > 10 and found.outer.upper[0] < 0.5)


@pytest.mark.parametrize("seconds", [10.5, 100])
def test_verify_stops_in_time_with_a_sound_margin(ticking, seconds):
    question = dict(margin=lambda t, x: 0.25 + 1e-9 - x, during=(1, 1), max_seconds=seconds)
    found = tira.verify(LOGISTIC, Interval([0], [1]), **question, **OPTIONS)
    assert found.stopped == "budget" and seconds <= ticking.time <= 1.2 * seconds
    assert found.verdict is tira.Verdict.UNKNOWN and found.margin[0] < 0 < found.margin[1]


def test_a_round_ends_between_two_pieces(ticking):
    budget, double = Budget(1000, 10, False), Quick(lambda x: 2 * x)
    assert budget.call(double, np.ones(1)) == 2
    with nothing_compiled():
        found = budget.spend(lambda x: budget.call(double, x), [np.ones(1)] * 64)
    assert ticking.time <= 12 and budget.used == ticking.time - 1 and found[-1] is None


def test_a_run_that_outlasts_the_budget_is_not_waited_for(clock):
    released, ended = threading.Event(), threading.Event()

    def stall():
        clock.time = 11.5
        released.wait(60)
        ended.set()

    with pytest.raises(OutOfTime):
        Budget(1, 10, False).call(Quick(lambda: jax.debug.callback(stall)))
    assert not ended.is_set()
    released.set()
