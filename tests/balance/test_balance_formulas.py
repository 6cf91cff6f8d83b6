import numpy as np
import pytest

import qlib
from qlib import balance


def geometric(x, y):
    return 0.5 / (1 - 0.5 * x) * 0.8 / (1 - 0.2 * y)


@pytest.mark.parametrize("radii", [None, [2, 5]])
def test_formula_8_where_it_reads_zero_over_zero(radii):
    pgf = balance.arbitrary_time([0.5, 0.2], [geometric] * 2, radii=radii)
    x, y = np.array([1, 1.2, 0.3, 1 - 1e-13]), np.array([1, 0.5, 1, 1])
    assert pgf(x, y) == pytest.approx(geometric(x, y), rel=1e-10)


def test_jackson_network_by_44_and_42():
    # Departing jobs leave the product form behind. Queue 1 has routed arrivals only.
    routing = [[0, 0.4], [0, 0]]
    pgf = balance.arbitrary_time([0.5, 0], [geometric] * 2, routing=routing)
    assert pgf([0.2, 1], 0.3) == pytest.approx(geometric(np.array([0.2, 1]), 0.3), rel=1e-10)
    pmfs = [lambda m, n: 0.4 * 0.5**m * 0.2**n] * 2
    for state in np.ndindex(3, 3):
        out, into = balance.state_balance(state, [0.5, 0], pmfs, pmfs, routing=routing)
        assert out == pytest.approx(into) and out > 0
    assert balance.throughputs([1, 0], [[0, 1], [0.5, 0]]) == pytest.approx([2, 2])


@pytest.mark.parametrize("sizes", [(1, 1), (2, 3)])
def test_theorems_2_and_3_against_a_markov_chain(sizes):
    batches, rate = {(1, 0): 0.5, (2, 1): 0.3, (0, 2): 0.2}, 0.2

    def served(state):  # queue 0 has priority, and a service waits for a full batch
        return next((i for i in range(2) if state[i] >= sizes[i]), None)

    def moves(state):
        for (a, b), p in batches.items():
            yield (state[0] + a, state[1] + b), rate * p
        if (i := served(state)) is not None:
            yield tuple(n - sizes[i] * (j == i) for j, n in enumerate(state)), 1.0

    s = qlib.MarkovModel(start=(0, 0), transitions=moves).solve("truncation")

    def after(i):
        at = [served(state) == i for state in s.law.counts.tolist()]
        (m, n), p = (s.law.counts[at] - sizes[i] * np.eye(2, dtype=int)[i]).T, s.law.probs[at]
        return lambda x, y: (x[..., None] ** m * y[..., None] ** n) @ p / p.sum()

    def batch(x, y):
        return sum(p * x**a * y**b for (a, b), p in batches.items())

    pgf = balance.arbitrary_time_batches(
        batch, [1.1, 0.7], [after(0), after(1)], service_sizes=sizes
    )
    for z in [(0.3, 0.8j), (1, 0.5), (1, 1)]:
        assert pgf(*z) == pytest.approx(s.pgf(*z), abs=1e-9)


def test_three_priority_classes_from_their_departures():
    rates, speeds = [0.1, 0.05, 0.1], [1, 2, 1.5]
    times = [qlib.Exponential(rate=mu) for mu in speeds]
    model = qlib.Priority(arrival_rates=rates, service_times=times, preemptive=False)
    left = [model.solve().details.after_departure(i) for i in range(3)]
    z = (0.2, -0.5, 0.7)
    expected = model.solve("truncation", tol=1e-8).pgf(*z)
    assert balance.arbitrary_time(rates, left)(*z) == pytest.approx(expected, abs=1e-8)


def test_bad_arguments():
    with pytest.raises(ValueError, match="departures must have 2"):
        balance.arbitrary_time([1, 1], [geometric])
    with pytest.raises(TypeError, match=r"departures\[1\]"):
        balance.arbitrary_time([1, 1], [geometric, None])
    with pytest.raises(TypeError, match="each of the 2 queues"):
        balance.arbitrary_time([1, 1], [geometric] * 2)(0.5)
    with pytest.raises(ValueError, match="above 0"):
        balance.arbitrary_time([0, 0], [None, None])
