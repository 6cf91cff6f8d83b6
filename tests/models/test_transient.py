"""Distributions at a finite time, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import qlib

EXP = qlib.Exponential(mean=1)
MIXED = qlib.Hyperexponential([0.2, 0.8], means=[3, 0.5])


def single(load, unit=1.0):
    time = qlib.Exponential(mean=unit)
    return qlib.MultiServer(arrival_rate=load / unit, service_time=time, servers=1)


def infinite_server(rate):
    return qlib.MarkovModel(
        start=(0,), transitions=lambda s: [((s[0] + 1,), rate), ((s[0] - 1,), s[0])]
    )


@pytest.mark.parametrize("rate", [1e-6, 3, 80])
@pytest.mark.parametrize("time", [0, 1e-9, 0.7, 12, 1e9])
def test_the_infinite_server_queue_is_poisson(rate, time):
    s, mean = infinite_server(rate).transient(time), -rate * np.expm1(-time)
    assert abs(s.mean()[0] - mean) <= s.error[0] <= 1e-10 * mean
    assert s.var() == pytest.approx([mean], rel=1e-8)
    assert s.pmf(np.arange(600)) == pytest.approx(
        stats.poisson.pmf(np.arange(600), mean), abs=1e-11
    )


@pytest.mark.parametrize("rate", [0, 1e-9])
def test_a_crowd_that_dies_out(rate):
    s = infinite_server(rate).transient(30, start=[200])
    assert s.mean() == pytest.approx([200 * np.exp(-30) + rate], rel=1e-10, abs=0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("load", "start", "time"), [(0.5, 0, 3), (1, 4, 200), (2, 7, 30)])
def test_the_single_server_has_its_bessel_functions(load, start, time, unit):
    n, k = np.arange(40), np.arange(400)
    root = np.sqrt(load)

    def term(order, power):
        return root**power * special.ive(order, 2 * root * time) * np.exp(-((1 - root) ** 2) * time)

    orders = n[:, None] + start + 2 + k
    tail = term(orders, 2.0 * n[:, None] - orders).sum(axis=1)
    probs = term(n - start, n - start) + term(n + start + 1, n - start - 1.0) + (1 - load) * tail
    s = single(load, unit).transient(time * unit, start=[start])
    assert s.marginal(0).pmf(n) == pytest.approx(probs, abs=1e-11)


def test_servers_that_fail_are_chains_with_two_states():
    farm = qlib.UnreliableServers(
        arrival_rate=9, service_rate=1, servers=4, failure_rate=0.3, repair_rate=0.7
    )
    for start, first in [(None, 4), ([5], 4), ((5, 1), 1)]:
        working = farm.transient(1.5, start).expect(lambda state: state[1])
        assert working == pytest.approx(2.8 + (first - 2.8) * np.exp(-1.5), rel=1e-10)


def test_five_servers():
    model = qlib.MultiServer(arrival_rate=4.5, service_time=EXP, servers=5)
    s = model.transient(4)
    assert s.mean() == pytest.approx([5.457154645263641], rel=1e-10)
    assert "MultiServer at time 4" in repr(s) and "at time 4" in s._repr_html_()
    for question in (s.mean_sojourn_time, s.mean_waiting_time, s.waiting_time, s.mean_workload):
        with pytest.raises(qlib.MethodError, match="only in the steady state"):
            question()


def test_times_start_in_all_their_initial_phases():
    # With servers to spare, each of the first jobs is still there with the chance sf(time).
    model = qlib.MultiServer(arrival_rate=0, service_time=MIXED, servers=5)
    probs = stats.binom.pmf(np.arange(4), 3, MIXED.sf(2))
    assert model.transient(2, start=[3]).pmf(np.arange(4)) == pytest.approx(probs, rel=1e-10)
    # With a server that is all but stopped, the system is empty until the first arrival.
    network = qlib.TwoStationNetwork(
        interarrival_times=[MIXED, None],
        service_times=qlib.Exponential(mean=1e12),
        routing=[[0, 1], [0, 0]],
    )
    assert network.transient(2).pmf(0, 0) == pytest.approx(MIXED.sf(2), rel=1e-10)


def test_jobs_at_the_start_have_just_arrived():
    model = qlib.Priority(arrival_rates=[1e-14, 1e-14], service_times=EXP, preemptive=False)
    assert model.transient(1, [1, 1]).mean() == pytest.approx([np.exp(-1), 2 * np.exp(-1)])
    later = model.transient(1, [0, 1]).details.states[0]
    assert model.transient(1, later).mean() == pytest.approx([0, np.exp(-1)], abs=1e-12)


def test_slots():
    model = qlib.Switch(arrival_probs=[0.8, 0.5])
    assert model.transient(1).mean() == pytest.approx([0.1, 0.1])  # both jobs want one output
    assert model.transient(10**8).mean() == pytest.approx(model.solve().mean(), rel=1e-10)
    with pytest.raises(ValueError, match="whole number of slots"):
        model.transient(1.5)


TWO = {"arrival_rates": [0.2, 0.3], "service_times": qlib.Erlang(2, mean=0.5)}


@pytest.mark.parametrize(
    "model",
    [
        single(0.8),
        qlib.ShortestQueue(arrival_rate=1, service_rates=[1, 2]),
        qlib.ShortestQueue(arrival_rate=0.5, service_times=[MIXED, EXP]),
        qlib.Polling(**TWO, switchover_times=qlib.Exponential(mean=0.2), disciplines=1),
        qlib.LongestQueue(**TWO, preemptive=False),
        qlib.PairedService(arrival_rates=[0.2, 0.3], service_time=EXP),
        qlib.ForkJoin(arrival_rate=0.3, service_times=[EXP, EXP]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_long_time_gives_the_steady_state(model):
    s = model.transient(1e7, start=[2] * model.queues)
    assert s.details.settled < 1e5
    assert s.mean() == pytest.approx(model.solve("truncation").mean(), rel=1e-9)


def test_a_long_time_in_heavy_traffic_is_refused_at_once():
    with pytest.raises(qlib.LimitError, match="from time 0 on"):
        single(0.995).transient(1e9)


def test_a_chain_that_lingers_is_not_taken_for_settled():
    rates = {(0,): {(1,): 1}, (1,): {(0,): 1, (2,): 1e-13}, (2,): {(1,): 1e-20}}
    model = qlib.MarkovModel(start=(0,), transitions=rates.get)
    assert model.transient(5000).pmf(2) == pytest.approx(2.5e-10, rel=1e-3)
    with pytest.raises(qlib.LimitError, match="max_work"):
        model.transient(1e13, max_work=10**7)


def test_refusals():
    general = qlib.MultiServer(arrival_rate=1, service_time=qlib.Deterministic(1), servers=2)
    with pytest.raises(qlib.MethodError, match="needs a Markov chain.*not of phase type"):
        general.transient(1)
    with pytest.raises(qlib.LimitError, match="max_work"):
        single(2).transient(1e9)
    with pytest.raises(qlib.LimitError, match="max_states"):
        single(2).transient(1000, max_states=300)
    polling = qlib.ShorterQueuePolling(arrival_rate=1, service_rate=2)
    for model, start in [(polling, [0, 2]), (polling, [1]), (single(1), [-1]), (single(1), [1, 2])]:
        with pytest.raises(ValueError, match="start"):
            model.transient(1, start)
    for bad in ({"time": -1}, {"time": np.inf}, {"time": "1"}, {"tol": 0}, {"start": [0.5]}):
        with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
            single(1).transient(**{"time": 1} | bad)
