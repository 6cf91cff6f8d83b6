import numpy as np
import pytest
from scipy import stats

from qlib.numerics.binomial import binomial_column


@pytest.mark.parametrize(
    ("k", "p", "size"),
    [(0, 1e-9, 5), (3, 0.3, 500), (390, 0.5, 2000), (900, 0.49, 1850), (900, 0.49, 1000)],
)
def test_band_holds_the_whole_column(k, p, size):
    band, odds = binomial_column(k, p, size)
    column = np.zeros(size)
    column[band] = odds
    np.testing.assert_allclose(column, stats.binom.pmf(k, range(size), p), rtol=1e-12, atol=1e-19)
