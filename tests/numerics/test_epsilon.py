import numpy as np
import pytest

from qlib.numerics.epsilon import accelerate, limit


def test_two_geometric_sequences_are_summed_from_five_entries():
    n = np.arange(5)
    assert accelerate(7 + 3 * (-2.0) ** n + 0.9**n)[-1] == pytest.approx(7, abs=1e-11)


@pytest.mark.parametrize("x", [0.5, 1.0, 2.0, 1.5j])
def test_the_logarithm_is_summed_outside_its_disk(x):
    k = np.arange(1, 31)
    value, error = limit(-((-x) ** k) / k)
    assert abs(value - np.log(1 + x)) <= error < 1e-6


def test_series_that_end_or_start_late_or_vanish():
    terms = np.zeros((20, 3))
    terms[:3, 0] = 1, 2, 3
    terms[4:, 1] = 0.5 ** np.arange(16)
    value, error = limit(terms)
    assert value == pytest.approx([6, 2, 0], abs=1e-14)
    assert error.max() < 1e-13


def test_the_error_covers_slow_convergence():
    value, error = limit(1 / np.arange(1.0, 31) ** 3)
    assert 1e-7 < abs(value - 1.2020569031595942) <= error
