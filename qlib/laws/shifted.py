"""A law given as a sum of product forms that each start at their own state."""

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws.base import Law, require_convergence
from qlib.laws.discrete import Discrete


class ShiftedProductForms(Law):
    """A signed mixture of vectors ``shifts[k] + G``, where ``G`` has independent geometric entries.

    Parameters
    ----------
    weights
        One for each term, of either sign; they sum to 1.
    factors
        A row of geometric factors for each term, in ``(-1, 1)``. A factor 0 fixes a coordinate.
    shifts
        A row for each term: the smallest state that it covers.
    """

    def __init__(self, weights: ArrayLike, factors: ArrayLike, shifts: ArrayLike) -> None:
        self.weights, self.factors = np.asarray(weights, float), np.asarray(factors, float)
        self.shifts = np.asarray(shifts, int)
        self._means = self.shifts + self.factors / (1 - self.factors)

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self.weights @ self._means

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        centred = self._means - self.mean()
        within = self.weights @ (self.factors / (1 - self.factors) ** 2)
        return np.diag(within) + (centred.T * self.weights) @ centred

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        total = np.zeros(len(n))
        for weight, row, shift in zip(self.weights, self.factors, self.shifts, strict=True):
            covered = (n >= shift).all(axis=1)
            total[covered] += weight * ((1 - row) * row ** (n[covered] - shift)).prod(axis=1)
        return total

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        require_convergence(z, 1 / np.maximum(abs(self.factors).max(axis=0), 1e-300))
        points = np.stack(np.broadcast_arrays(*z), axis=-1)
        total = np.zeros(points.shape[:-1], dtype=complex)
        for weight, row, shift in zip(self.weights, self.factors, self.shifts, strict=True):
            total += weight * (points**shift * (1 - row) / (1 - row * points)).prod(axis=-1)
        return total

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        kinds, which = np.unique(
            [self.factors[:, i], self.shifts[:, i]], axis=1, return_inverse=True
        )
        alone = ShiftedProductForms(np.bincount(which.ravel(), self.weights), *kinds[..., None])
        return Discrete(lambda size: alone.pmf(np.arange(size)[:, None]), abs(kinds[0]).max())
