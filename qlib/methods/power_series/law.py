"""The joint distribution, summed from the series as it is asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, sparse

from qlib.errors import Doubt, warn_accuracy
from qlib.laws import Discrete, Law, NotGiven
from qlib.methods.power_series.expectation import Expectation
from qlib.methods.power_series.series import Series
from qlib.methods.power_series.symmetry import arrangements, mean_monomial
from qlib.models.base import State

_LONGEST_TABLE = 1 << 17
_BLOCK = 64


class SeriesLaw(Law):
    """A law in which every quantity has its own series, its own error and its own warning."""

    def __init__(self, series: Series, mean: np.ndarray, tol: float) -> None:
        self._series, self._mean, self._tol = series, mean, tol
        self._symmetric = series.layers.canonical is not None
        self._tables: dict[int, tuple[np.ndarray, float]] = {}

    def _refined(self, attempt: Callable[[], tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
        """Add terms until the error that ``attempt`` reports is small, or no more are allowed."""
        value, error = attempt()
        while not error <= self._tol and self._series.extend():
            value, error = attempt()
        return value, error

    def _checked(self, name: str, value: np.ndarray, error: float) -> np.ndarray:
        if not error <= self._tol:
            message = f"power_series gives {name} with an error of up to {error:.1e}"
            warn_accuracy(Doubt.of(message, error))
        return value

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self._mean.copy()

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        s = len(self._mean)
        i, j = np.triu_indices(s)

        def products(n: np.ndarray) -> np.ndarray:
            if not self._symmetric:
                return n[:, i] * n[:, j]
            squares = (n**2).sum(axis=1)
            return np.column_stack([(n.sum(axis=1) ** 2 - squares) / (s - 1), squares]) / s

        def attempt() -> tuple[np.ndarray, float]:
            both = np.zeros((2, s, s))
            for matrix, (row,) in zip(both, self._series.expect(products, poles=2), strict=True):
                matrix[i, j] = matrix[j, i] = row[(i == j) * 1] if self._symmetric else row
            cov = both[0] - np.outer(self._mean, self._mean)
            spread = np.sqrt(abs(cov.diagonal()))
            return cov, np.max(both[1] / np.maximum(np.outer(spread, spread), 1e-200))

        return self._checked("cov(), relative to the variances,", *self._refined(attempt))

    def expect(self, function: Callable[[State], float]) -> float:
        """Return the mean of a function of the observed state."""
        value, error = self._refined(Expectation(self._series, function).attempt)
        return self._checked("expect(), relative to the function's size,", value, error).item()

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        series = self._series
        if not len(n):
            return np.zeros(0)
        wanted, back = np.unique(np.sort(n) if self._symmetric else n, axis=0, return_inverse=True)
        columns = {row: k for k, row in enumerate(map(tuple, wanted.tolist()))}
        copies = np.array([float(arrangements(row)) if self._symmetric else 1 for row in columns])
        possible = ~wanted[:, self._mean == 0].any(axis=1)

        def indicators(counts: np.ndarray) -> sparse.csr_array:
            found = np.array([columns.get(row, -1) for row in map(tuple, counts.tolist())])
            rows = np.flatnonzero(found >= 0)
            return sparse.csr_array((np.ones(len(rows)), (rows, found[rows])), shape(counts))

        def shape(counts: np.ndarray) -> tuple[int, int]:
            return len(counts), len(wanted)

        def attempt() -> tuple[np.ndarray, float]:
            met = indicators(series.recursion.counts).sum(axis=0) > 0
            value, error = np.zeros((2, len(wanted)))
            if met.any():
                (value[met],), (error[met],) = series.expect(lambda c: indicators(c)[:, met])
            if (missing := possible & ~met).any():
                error[missing] = min(series.beyond(series.recursion.order, np.ones(1)).item(), 1)
            return _rounded(value, error) / copies, np.max(error / copies)

        return self._checked("pmf()", *self._refined(attempt))[back.ravel()]

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        points = np.stack(np.broadcast_arrays(*z), axis=-1)
        if (abs(points) > 1 + 1e-12).any():
            raise NotGiven("outside the unit disk the sum cannot tell whether the pgf exists")
        rows = points.reshape(-1, len(z))

        def monomials(block: np.ndarray, n: np.ndarray) -> np.ndarray:
            if self._symmetric:
                return np.column_stack([mean_monomial(point, n) for point in block])
            return np.column_stack([(point**n).prod(axis=1) for point in block])

        def attempt() -> tuple[np.ndarray, float]:
            values, errors = np.zeros(len(rows), complex), np.zeros(len(rows))
            for first in range(0, len(rows), _BLOCK):
                k = slice(first, first + _BLOCK)
                (values[k],), (errors[k],) = self._series.expect(partial(monomials, rows[k]))
            return values, errors.max(initial=0)

        return self._checked("pgf()", *self._refined(attempt)).reshape(points.shape[:-1])

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        alike = 0 if self._symmetric else i
        if alike not in self._tables:
            self._tables[alike] = self._refined(partial(self._table, i))
        return Discrete(self._checked(f"marginal({i})", *self._tables[alike]))

    def _table(self, i: int) -> tuple[np.ndarray, float]:
        """Return the probabilities of one queue's lengths, and their error.

        The series of a long queue's probability starts late or not at all. That of the pgf starts
        at once, so the tail comes from the pgf on the unit circle, by a Fourier transform.
        """
        series, mean = self._series, self._mean[i]
        if mean == 0:
            return np.ones(1), 0.0
        queues = list(range(len(self._mean))) if self._symmetric else [i]
        reach = int(series.recursion.counts[:, queues].max()) + 1

        def indicators(n: np.ndarray) -> sparse.csr_array:
            at = np.repeat(np.arange(len(n)), len(queues)), n[:, queues].clip(0, reach - 1).ravel()
            return sparse.csr_array((np.full(len(at[0]), 1 / len(queues)), at), (len(n), reach))

        (head,), (head_error,) = series.expect(indicators)
        missing = head_error.sum() + series.beyond(series.recursion.order, np.ones(1)).item()
        if missing < 1e-13:  # light traffic, where the transform would bury the tail in noise
            return _rounded(head, head_error), missing
        ((square,),), _ = series.expect(lambda n: (n[:, queues] ** 2).mean(1, keepdims=True), 2)
        if not (size := 2 * reach + 16 * abs(square / mean)) <= _LONGEST_TABLE:
            raise NotGiven(f"the queue's distribution spreads over {_LONGEST_TABLE:,} lengths")
        size = fft.next_fast_len(int(size), real=True)
        (circle,), (noise,) = series.expect(indicators, mix=lambda rows: fft.rfft(rows, size))
        table, error = fft.irfft(circle, size), np.full(size, noise.mean())
        better = np.flatnonzero((head_error < error[0]) & (head != 0))
        table[better], error[better] = head[better], head_error[better]
        # The table ends where noise takes over. Its moments show what that loses.
        passed = np.arange(size) >= np.flatnonzero(table > error).max(initial=0)
        end = np.flatnonzero(passed & (table <= error * 1e-3)).min(initial=size) or 1
        table = _rounded(table, error)[:end]
        moments = table @ np.arange(end)[:, None] ** np.arange(3) / [1, mean, square]
        if not moments[0] > 0:
            return table, np.inf
        return table / moments[0], max(error.max(), abs(moments - 1).max())


def _rounded(value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return probabilities, with 0 for one that is negative by less than its error."""
    return np.where((value < 0) & (value >= -error), 0, value)
