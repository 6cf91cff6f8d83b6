"""The waits and other quantities that shorter-queue polling derives from its queue lengths."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import qlib

MODEL = qlib.ShorterQueuePolling(arrival_rate=1.2, service_rate=2)
SIZE = 34


@pytest.fixture(scope="module")
def followed():
    """Follow one job through a chain of its own: (busy, idle, jobs ahead), or (0, 0, ahead)."""
    states = [(0, 0, k) for k in range(1, SIZE)]
    states += [(i, j, k) for i in range(1, SIZE + 1) for j in range(1, SIZE) for k in range(j)]
    number = {state: place for place, state in enumerate(states)}
    rates = sparse.dok_array((len(states),) * 2)
    for (i, j, k), place in number.items():
        moves = [((0, 0, k - 1), 2)]
        if i:
            onward = (i + 1, j, k) if i <= j else (i, j + 1, k)
            moves = [((i - 1, j, k) if i > 1 else (0, 0, k), 2)]
            moves += [(onward, 1.2)] * (onward in number)
        rates[place, place] = -sum(rate for _, rate in moves)
        for target, rate in moves:
            if target in number:
                rates[place, number[target]] = rate
    start = np.zeros((2, len(states)))
    p = MODEL.solve("truncation", tol=1e-13).pmf(*np.indices((SIZE - 1, SIZE - 1)))
    for i, j in np.ndindex(p.shape):
        if i:
            start[int(i > j), number[(i, j + 1, j) if i > j else (0, 0, i)]] += p[i, j]
    return start, rates.tocsc()


@pytest.mark.parametrize("method", ["compensation", "boundary_value", "truncation"])
def test_whole_wait_against_a_followed_job(followed, method):
    start, rates = followed
    wait, ones = MODEL.solve(method).waiting_time(), np.ones(rates.shape[0])
    left = expm_multiply(rates, ones, start=0, stop=6, num=5)
    assert wait.sf(np.linspace(0, 6, 5)) == pytest.approx(left @ start.sum(axis=0), abs=1e-9)
    second = 2 * start.sum(axis=0) @ spsolve(rates, spsolve(rates, ones))
    assert wait.moment(2) == pytest.approx(second, rel=1e-7)


def test_waits_by_queue_against_a_followed_job(followed):
    start, rates = followed
    s, idle = MODEL.solve(), start[1].sum()
    assert MODEL.prob_server_at_shorter(s) == pytest.approx(1 - idle, rel=1e-10)
    totals = start @ spsolve(-rates, np.ones(rates.shape[0]))
    assert MODEL.mean_wait_by_queue(s) == pytest.approx(totals / [1 - idle, idle], rel=1e-9)


def test_busy_wait_is_the_shorter_length_in_services():
    s, grid = MODEL.solve(), np.indices((SIZE, SIZE)).reshape(2, -1)
    grid = grid[:, grid.min(axis=0) > 0]
    expected = s.pmf(*grid) @ stats.gamma.sf(2 * 0.8, grid.min(axis=0))
    assert MODEL.busy_waiting_time(s).sf(0.8) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("load", [1e-9, 1e-3, 0.99])
def test_mean_of_the_whole_wait_is_that_of_the_mm1_queue(load):
    s = qlib.ShorterQueuePolling(arrival_rate=load * 1e6, service_rate=1e6).solve()
    expected = load / (1 - load) / 1e6
    assert s.waiting_time().mean() / expected == pytest.approx(1, rel=1e-10)
    assert s.mean_waiting_time()[0] / expected == pytest.approx(1, rel=1e-10)


def test_bad_arguments():
    with pytest.raises(ValueError, match="service_rate"):
        MODEL.replace(service_rate=0)
    with pytest.raises(qlib.UnstableError):
        MODEL.replace(arrival_rate=2).solve()
    with pytest.raises(ValueError, match="solution"):
        MODEL.busy_waiting_time(MODEL.replace(arrival_rate=1).solve())
