import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qlib


def single(load, scale=1.0):
    def moves(state):
        (n,) = state
        return [((n + 1,), load * scale), ((n - 1,), scale * (n > 0))]

    return qlib.MarkovModel(start=(0,), transitions=moves)


def tandem(state):
    m, n = state
    return [((m + 1, n), 0.8), ((m - 1, n + 1), 1.0 * (m > 0)), ((m, n - 1), 1.2 * (n > 0))]


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.99])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_single_queue_meets_tol_in_any_time_unit(load, scale):
    s = single(load, scale).solve("truncation")
    assert abs(s.mean()[0] - load / (1 - load)) <= s.error[0] <= 1e-10 * s.mean()[0]


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_tandem_queues_have_jacksons_product_form(tol):
    s = qlib.MarkovModel(start=(0, 0), transitions=tandem).solve("truncation", tol=tol)
    assert np.all(abs(s.mean() - [4, 2]) <= s.error) and np.all(s.error <= tol * s.mean())
    assert s.pmf(2, 1) == pytest.approx(0.2 * 0.8**2 * 2 / 9, rel=10 * tol)
    assert np.all(np.diff(s.details.sizes) > 0)


@pytest.mark.parametrize("states", [1, 5, 30, 100, 300, 600, 1000, 2000])
def test_the_error_is_truthful_when_room_runs_out(states):
    cases = [(single(0.99), [99]), (qlib.MarkovModel(start=(0, 0), transitions=tandem), [4, 2])]
    for model, truth in cases:
        with pytest.warns(qlib.AccuracyWarning, match="raise max_states"):
            s = model.solve("truncation", max_states=states)
        assert len(s.details.states) <= states
        assert np.all(abs(s.mean() - truth) <= s.error)


@pytest.mark.parametrize("load", [1, 1.5])
def test_an_unstable_chain_is_never_called_solved(load):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        s = single(load).solve("truncation", max_states=3000)
    assert [w.category for w in caught] == [qlib.AccuracyWarning]
    assert s.error[0] == np.inf


def test_a_start_far_from_the_bulk():
    def moves(state):
        return [((state[0] + 1,), 2000), ((state[0] - 1,), state[0])]

    s = qlib.MarkovModel(start=(0,), transitions=moves).solve("truncation")
    assert_allclose([s.mean()[0], s.var()[0]], 2000, rtol=1e-9)


def test_a_transient_start_and_two_closed_classes():
    def moves(state, trap=0):
        return {(0,): {(1,): 1, (9,): trap}, (1,): {(2,): 1}, (2,): {(1,): 3}, (9,): {}}[state]

    s = qlib.MarkovModel(start=(0,), transitions=moves).solve("truncation")
    assert_allclose(s.pmf([0, 1, 2]), [0, 0.75, 0.25])
    with pytest.raises(qlib.MethodError, match="not unique"):
        qlib.MarkovModel(start=(0,), transitions=lambda s: moves(s, 1)).solve("truncation")


@pytest.mark.parametrize(
    "time",
    [
        qlib.Erlang(3, mean=1),
        qlib.Hyperexponential([0.2, 0.8], means=[3, 0.5]),
        qlib.PhaseType([0.3, 0.7], [[-3, 1], [2, -2.5]]),
    ],
)
def test_phases_derived_from_clocks(time):
    rate = 0.7 / time.mean()
    s = qlib.MultiServer(arrival_rate=rate, service_time=time, servers=1).solve("truncation")
    assert s.mean_waiting_time()[0] == pytest.approx(rate * time.moment(2) / 0.6, rel=1e-9)
    # With servers to spare the number present is Poisson, whatever the service time.
    many = qlib.MultiServer(arrival_rate=rate, service_time=time, servers=30).solve("truncation")
    assert_allclose(many.pmf([0, 1, 2]), np.exp(-0.7) * np.array([1, 0.7, 0.245]), rtol=1e-9)


def test_general_times_are_refused_with_the_reason():
    model = qlib.MultiServer(arrival_rate=1, service_time=qlib.Deterministic(1), servers=2)
    with pytest.raises(qlib.MethodError, match="not of phase type.*simulation"):
        model.solve("truncation")


def test_a_queue_that_is_first_joined_far_out_is_not_taken_for_empty():
    model = qlib.ShortestQueue(arrival_rate=243, service_rates=[1, 270], rule="expected_delay")
    rough, close = (model.solve("truncation", tol=tol).mean() for tol in (1e-4, 1e-10))
    assert 0 < close[0] < 1e-9
    assert_allclose(rough, close, rtol=1e-4)
