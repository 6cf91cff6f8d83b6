import numpy as np
import pytest

from qlib import Deterministic, Erlang, Exponential, MethodError, Priority, UnstableError

UNIT = Exponential(mean=1)


@pytest.mark.parametrize(
    ("change", "error", "word"),
    [
        ({"arrival_rates": [0.1, -1]}, ValueError, r"arrival_rates\[1\]"),
        ({"service_times": [1, 2]}, TypeError, "rate or a mean"),
        ({"service_times": [UNIT]}, ValueError, "2 entries"),
        ({"preemptive": "yes"}, TypeError, "preemptive"),
        ({"servers": 0}, ValueError, "servers"),
    ],
)
def test_bad_arguments_are_named(change, error, word):
    with pytest.raises(error, match=word):
        Priority(
            **{"arrival_rates": [0.1, 0.2], "service_times": UNIT, "preemptive": True} | change
        )


def test_an_overload_is_refused():
    times = [Exponential(rate=2), UNIT]
    model = Priority(arrival_rates=[4.4, 2.2], service_times=times, servers=4, preemptive=True)
    assert model.load == pytest.approx(1.1)
    with pytest.raises(UnstableError):
        model.solve()


def test_general_times_on_several_servers_are_left_to_the_baselines():
    model = Priority(
        arrival_rates=[0.4, 0.4], service_times=Deterministic(1), servers=2, preemptive=False
    )
    assert model.methods == ["simulation"]
    with pytest.raises(MethodError, match="need exponential times"):
        model.solve("generating_function")


def test_the_youngest_job_gives_way_and_keeps_its_clock():
    model = Priority(
        arrival_rates=[0.4, 0.4], service_times=Erlang(2, mean=1), servers=2, preemptive=True
    )
    clocks = {clock.name: clock for clock in model.clocks((1, 3, (0,), (1, 0)))}
    assert (clocks["service", 1, 1].speed, clocks["service", 1, 0].speed) == (1, 0)
    assert clocks["service", 1, 1].outcomes == [((1, 2, (0,), (0, 1)), 1)]


@pytest.mark.parametrize("preemptive", [True, False])
def test_the_workloads_sum_to_that_of_any_order_of_service(preemptive):
    times = [Erlang(2, mean=1), Erlang(3, mean=2)]
    model = Priority(arrival_rates=[0.2, 0.1], service_times=times, preemptive=preemptive)
    whole = np.dot(model.arrival_rates, model.service_moments(2)) / 2 / (1 - model.load)
    assert model.solve("truncation").mean_workload().sum() == pytest.approx(whole, rel=1e-9)
