import numpy as np
import pytest
from numpy.testing import assert_allclose

import qlib


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"arrival_probs": [0.5, np.nan]}, ValueError, r"arrival_probs\[1\]"),
        ({"arrival_probs": [1.2, 0.5]}, ValueError, "from 0 to 1"),
        ({"arrival_probs": [0.5]}, ValueError, "2 entries"),
        ({"arrival_probs": 0.5}, TypeError, "list, tuple or array"),
        ({"arrival_probs": ["0.5", 0.5]}, TypeError, "must be a number"),
        ({"routing": [[0.5, 0.6], [0.5, 0.5]]}, ValueError, r"routing\[0\] must sum to 1"),
        ({"routing": [[1.5, -0.5], [0.5, 0.5]]}, ValueError, r"routing\[0\]\[0\]"),
        ({"routing": [0.5, 0.5]}, TypeError, r"routing\[0\]"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        qlib.Switch(**{"arrival_probs": [0.5, 0.5]} | arguments)


def test_an_unstable_switch_can_be_read_but_not_solved():
    model = qlib.Switch(arrival_probs=[0.9, 0.9], routing=[[0.4, 0.6]] * 2)
    assert model.load == pytest.approx(1.08) and not model.stable
    with pytest.raises(qlib.UnstableError, match="output 1.*1.08"):
        model.solve()
    assert not qlib.Switch(arrival_probs=[0.3, 0.7], routing=[[1, 0]] * 2).stable


def test_waits_match_a_slot_by_slot_simulation_of_the_jobs():
    model = qlib.Switch(arrival_probs=[0.8, 0.5], routing=[[0.7, 0.3], [0.4, 0.6]])
    rng, slots = np.random.default_rng(1), 200_000
    bound_for = np.transpose([rng.choice(3, slots, p=[*row, 1 - sum(row)]) for row in model.flows])
    free, waits = [0, 0], [[], []]
    for now, (outputs, coin) in enumerate(zip(bound_for, rng.integers(2, size=slots), strict=True)):
        for i in (coin, 1 - coin):
            if (j := outputs[i]) < 2:
                waits[i].append(max(free[j] - now, 0))
                free[j] = max(free[j], now) + 1
    s = model.solve()
    for i in (0, 1):
        seen = np.bincount(waits[i])[:4] / len(waits[i])
        assert_allclose(s.waiting_time(i).pmf(range(4)), seen, atol=0.008)
        assert s.waiting_time(i).mean() == pytest.approx(s.mean_waiting_time()[i], rel=1e-10)
    assert s.mean_waiting_time() @ model.arrival_probs == pytest.approx(s.mean().sum())
    assert_allclose(s.mean_sojourn_time() - s.mean_waiting_time(), 1)
