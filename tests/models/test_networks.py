"""The dynamics of the two routed models, against classical results."""

import numpy as np
import pytest

import qlib
from qlib import Deterministic, Erlang, Exponential, FeedbackPriority, TwoStationNetwork

ONE = Exponential(mean=1)
POISSON = [Exponential(rate=0.2), Exponential(rate=0.1)]


def test_jackson_network_has_a_product_form():
    model = TwoStationNetwork(
        interarrival_times=POISSON, service_times=ONE, routing=[[0.2, 0.3], [0.4, 0]]
    )
    loads = np.array([0.24, 0.14]) / 0.68
    solution = model.solve()
    assert solution.kind == "exact" and model.load == pytest.approx(loads[0])
    assert solution.pmf(2, 1) == pytest.approx(((1 - loads) * loads ** [2, 1]).prod(), rel=1e-7)
    assert solution.mean_workload() == pytest.approx(loads / (1 - loads), rel=1e-7)
    with pytest.raises(qlib.MethodError, match="share a queue.*that do: simulation"):
        model.solve("truncation").mean_sojourn_time()
    # Little's law, for the two streams together.
    assert solution.mean_sojourn_time() @ [0.2, 0.1] == pytest.approx(solution.mean().sum(), 0.02)


def test_tandem_times_cover_both_stations():
    model = TwoStationNetwork(
        interarrival_times=[Exponential(rate=0.4), None],
        service_times=[ONE, Erlang(2, mean=1)],
        routing=[[0, 1], [0, 0]],
    )
    solution, waits = model.solve(), np.array([0.4 / 0.6, 0.4 * 0.75 / 0.6])
    assert solution.mean_waiting_time() == pytest.approx([waits.sum(), np.nan], nan_ok=True)
    assert solution.mean_sojourn_time()[0] == pytest.approx(waits.sum() + 2)
    assert solution.mean_workload() == pytest.approx(waits)


def test_renewal_arrivals_give_the_gi_m_1_queue():
    model = TwoStationNetwork(
        interarrival_times=[None, Erlang(2, rate=1)], service_times=ONE, routing=np.zeros((2, 2))
    )
    assert model.solve().mean() == pytest.approx([0, 0.5 / (1 - (3 - 5**0.5) / 2)])


def test_priority_without_feedback():
    services = [Erlang(2, mean=1), Erlang(3, mean=2)]
    exact = qlib.Priority(arrival_rates=[0.2, 0.1], service_times=services, preemptive=True).solve()
    solution = FeedbackPriority(interarrival_times=POISSON, service_times=services).solve()
    assert solution.mean() == pytest.approx(exact.mean(), rel=1e-7)
    assert solution.mean_waiting_time() == pytest.approx(exact.mean_waiting_time(), rel=1e-7)
    with pytest.raises(qlib.MethodError, match="interrupted"):
        solution.mean_workload()


def test_feedback_is_simulated_as_it_is_solved():
    model = FeedbackPriority(
        interarrival_times=[Erlang(2, mean=8), Exponential(rate=0.1)],
        service_times=Erlang(2, mean=1),
        routing=[[0.2, 0.3], [0.1, 0.3]],
    )
    exact, run = model.solve("truncation"), model.solve("simulation", customers=30_000, seed=1)
    assert exact.pmf(0, 0) == pytest.approx(1 - model.load)
    assert (abs(run.mean() - exact.mean()) < 2 * run.error).all()


def test_feedback_with_fixed_services():
    model = FeedbackPriority(
        interarrival_times=[POISSON[0], None],
        service_times=Deterministic(1),
        routing=[[0.5, 0], [0, 0]],
    )
    run = model.solve(customers=20_000, seed=1)
    # As an M/G/1 queue whose service is a geometric sum, with second moment 6.
    assert run.method == "simulation"
    assert abs(run.mean()[0] - (0.4 + 0.04 * 6 / 1.2)) < 2 * run.error[0]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"interarrival_times": [0.5, None]}, TypeError, r"interarrival_times\[0\].*rate=0.5"),
        ({"interarrival_times": [ONE] * 3}, ValueError, "2 entries"),
        ({"service_times": [ONE, None]}, TypeError, r"service_times\[1\]"),
        ({"routing": [[0.6, 0.6], [0, 0]]}, ValueError, r"routing\[0\]"),
        ({"routing": [[0, 1], [1, 0]]}, ValueError, "leave"),
        ({"routing": [[0.9, 0], [0, 0]]}, qlib.UnstableError, "load"),
    ],
)
@pytest.mark.parametrize("kind", [TwoStationNetwork, FeedbackPriority])
def test_bad_arguments(kind, changes, error, words):
    with pytest.raises(error, match=words):
        kind(
            **{"interarrival_times": POISSON, "service_times": ONE, "routing": None} | changes
        ).solve()
