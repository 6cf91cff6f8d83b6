"""The shortest-queue model and the waits that follow from its queue lengths."""

import numpy as np
import pytest
from scipy import stats

import qlib


def arrivals(model, state):
    return {to: rate for to, rate in model.transitions(state) if sum(to) > sum(state)}


def test_ties_are_split_evenly():
    model = qlib.ShortestQueue(arrival_rate=2, service_rates=[1, 2, 3])
    assert arrivals(model, (1, 2, 1)) == {(2, 2, 1): 1, (1, 2, 2): 1}
    assert model.load == pytest.approx(1 / 3) and not model.symmetric


def test_expected_delay_sees_a_tie_through_rounding():
    model = qlib.ShortestQueue(arrival_rate=0.2, service_rates=[0.7, 2.1], rule="expected_delay")
    assert arrivals(model, (0, 1)) == {(0, 2): 0.2}
    assert arrivals(model, (2, 8)) == {(3, 8): 0.1, (2, 9): 0.1}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"arrival_rate": -1}, "arrival_rate"),
        ({"service_rates": [1, 0]}, "service_rates"),
        ({"service_rates": []}, "service_rates"),
        ({"rule": "random"}, "rule"),
    ],
)
def test_bad_arguments(change, name):
    with pytest.raises(ValueError, match=name):
        qlib.ShortestQueue(**{"arrival_rate": 1, "service_rates": [1, 1]} | change)


def test_one_server_is_the_mm1_queue():
    s = qlib.ShortestQueue(arrival_rate=1, service_rates=[2]).solve("truncation", tol=1e-12)
    wait, t = s.waiting_time(), np.array([0, 0.5, 3])
    assert wait.sf(t) == pytest.approx(np.exp(-t) / 2)
    assert wait.pdf(t) == pytest.approx(np.exp(-t) / 2)
    assert wait.lst(1j) == pytest.approx(0.5 + 0.5 / (1 + 1j))
    assert wait.ppf([0.3, 0.99]) == pytest.approx([0, np.log(50)])
    assert (wait.var(), *s.mean_workload()) == pytest.approx((0.75, 0.5))


@pytest.mark.parametrize("rule", ["shortest", "expected_delay"])
def test_wait_is_what_an_arrival_sees(rule):
    model = qlib.ShortestQueue(arrival_rate=1.2, service_rates=[1, 2, 0.5], rule=rule)
    s = model.solve("truncation")
    seen = [
        (p / len(model.choices(state)), state[i], model.service_rates[i])
        for state, p in zip(s.details.states, s.details.probs, strict=True)
        for i in model.choices(state)
        if state[i]
    ]
    p, ahead, rate = np.transpose(seen)
    assert s.mean_waiting_time() == pytest.approx([p @ (ahead / rate)], rel=1e-8)
    assert s.waiting_time().sf(2) == pytest.approx(p @ stats.gamma.sf(2 * rate, ahead), rel=1e-8)


def test_light_traffic_wait_keeps_its_digits():
    s = qlib.ShortestQueue(arrival_rate=2e-8, service_rates=[1, 1]).solve()
    assert s.mean_waiting_time()[0] / 2e-16 == pytest.approx(1, rel=1e-6)
