"""Tail asymptotics against truncated chains: the ratios must tend to 1."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qlib
from qlib.asymptotics import Tail, fork_join_tail, shortest_queue_tail


def fork_join(*rates, **others):
    times = [qlib.Exponential(rate=rate) for rate in rates]
    return qlib.ForkJoin(arrival_rate=1, service_times=times, **others)


def in_a_box(rates, size):
    """The fork-join chain on a square. Elimination keeps the digits of tiny probabilities."""
    m, n = np.indices((size, size)).reshape(2, -1)
    flow = sparse.csr_array((size**2, size**2))
    for rate, dm, dn in [(1.0, 1, 1), (rates[0], -1, 0), (rates[1], 0, -1)]:
        to = np.clip(m + dm, 0, size - 1) * size + np.clip(n + dn, 0, size - 1)
        flow += sparse.csr_array((np.full(len(to), rate), (to, m * size + n)), flow.shape)
    flow = (flow - sparse.diags_array(flow.sum(axis=0))).tocsc()
    p = np.append(1, spsolve(flow[1:, 1:], -flow[1:, [0]].toarray().ravel()))
    return p.reshape(size, size) / p.sum()


@pytest.mark.parametrize("load", [0.4, 0.9])
def test_shortest_queue(load):
    model = qlib.ShortestQueue(arrival_rate=6 * load, service_rates=[3, 3])
    exact = model.solve("compensation", tol=1e-12)
    total = [exact.pmf(np.arange(n + 1), n - np.arange(n + 1)).sum() for n in (2, 8, 20)]
    errors = abs(total / shortest_queue_tail(model)([2, 8, 20]) - 1)
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-7
    for k in range(4):
        both_ways = exact.pmf(9, 9 + k) * (2 if k else 1)
        assert both_ways / shortest_queue_tail(model, k)(9) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("rates", "power"), [((1.5, 4), 0), ((2, 2), -0.5), ((4, 1.5), -1.5)])
def test_fork_join(rates, power):
    exact, n = in_a_box(rates, 150), np.array([30, 60, 120])
    for other in (0, 2):
        tail = fork_join_tail(fork_join(*rates), other=other)
        assert tail.power == power and tail == fork_join_tail(fork_join(*rates[::-1]), 1, other)
        ratios = exact[n, other] / tail(n)
        assert abs(ratios[2] - 1) < max(0.6 * abs(ratios[1] - 1), 1e-9)
        # The error is a series in 1 / n, so extrapolation removes its first two terms.
        assert ratios @ [1, -6, 8] / 3 == pytest.approx(1, abs=0.01)


def test_refusals():
    even = qlib.ShortestQueue(arrival_rate=1, service_rates=[1, 1])
    for changes, words in [
        ({"service_rates": [1, 2]}, "equal"),
        ({"service_rates": [1, 1, 1]}, "two queues"),
        ({"arrival_rate": 0}, "arrivals"),
        ({"arrival_rate": 2}, "steady state"),
    ]:
        with pytest.raises(ValueError, match=words):
            shortest_queue_tail(even.replace(**changes))
    with pytest.raises(TypeError, match="ForkJoin"):
        fork_join_tail(even)
    with pytest.raises(ValueError, match="solo"):
        fork_join_tail(fork_join(2, 2, solo_rates=[0.1, 0]))
    with pytest.raises(ValueError, match="above 0"):
        Tail(1, 1, -0.5)(0)
