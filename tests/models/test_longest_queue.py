import numpy as np
import pytest

import qlib
from qlib import Deterministic, Erlang, Exponential, LongestQueue


def build(**changes):
    usual = {"arrival_rates": [0.2, 0.3], "service_times": Exponential(mean=1), "preemptive": True}
    return LongestQueue(**usual | changes)


@pytest.mark.parametrize(
    ("ties", "shares"),
    [(None, {0: 0.5, 1: 0.5}), ([1, 3, 9], {0: 0.25, 1: 0.75}), ([0, 0, 1], {0: 0.5, 1: 0.5})],
)
def test_tied_queues_share_by_their_weights(ties, shares):
    model = build(arrival_rates=[0.1] * 3, ties=ties)
    assert model.shares((2, 2, 1)) == shares
    assert model.shares((0, 0, 0)) == {}


def test_symmetry_needs_equal_rates_times_and_ties():
    assert build(arrival_rates=[0.2, 0.2]).symmetric
    assert not build().symmetric
    assert not build(arrival_rates=[0.2, 0.2], ties=[1, 0]).symmetric


@pytest.mark.parametrize(
    ("preemptive", "times"),
    [
        (True, [Exponential(mean=1), Exponential(mean=0.5)]),
        (False, [Erlang(2, mean=1), Erlang(3, mean=0.5)]),
    ],
)
def test_the_work_is_that_of_one_queue(preemptive, times):
    model = build(service_times=times, preemptive=preemptive)
    second = np.dot(model.arrival_rates, [time.moment(2) for time in times])
    assert model.solve().mean_workload().sum() == pytest.approx(second / 2 / (1 - model.load))


@pytest.mark.parametrize("preemptive", [True, False])
def test_fixed_service_times_are_simulated(preemptive):
    model = build(arrival_rates=[0.5, 0], service_times=Deterministic(1), preemptive=preemptive)
    solution = model.solve("simulation", seed=1, customers=50_000)
    assert abs(solution.mean_waiting_time()[0] - 0.5) < 4 * solution.error[0]


def test_interrupted_work_is_refused():
    with pytest.raises(qlib.MethodError, match="interrupted"):
        build(service_times=Erlang(2, mean=0.5)).solve().mean_workload()


@pytest.mark.parametrize(
    "bad", [{"arrival_rates": [-1, 1]}, {"service_times": 1}, {"preemptive": 1}, {"ties": [1]}]
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        build(**bad)
