"""A law given as a sum of products of geometric distributions."""

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws.base import Law, require_convergence
from qlib.laws.discrete import Discrete


class ProductForms(Law):
    """The law ``p(n) = sum_k weights[k] * prod_i (1 - factors[k, i]) * factors[k, i]**n[i]``.

    Parameters
    ----------
    weights
        One for each term, of either sign; they sum to 1.
    factors
        A row for each term, with entries in ``[0, 1)``. A row of zeros is an atom at the origin.
    """

    def __init__(self, weights: ArrayLike, factors: ArrayLike) -> None:
        self.weights, self.factors = np.asarray(weights, float), np.asarray(factors, float)
        self._means = self.factors / (1 - self.factors)

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self.weights @ self._means

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        within = np.diag(self.weights @ (self._means * (1 + self._means)))
        between = (self._means.T * self.weights) @ self._means
        return within + between - np.outer(self.mean(), self.mean())

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        total = np.zeros(len(n))
        for weight, row in zip(self.weights[::-1], self.factors[::-1], strict=True):
            total += weight * ((1 - row) * row**n).prod(axis=1)
        return total

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        require_convergence(z, 1 / np.maximum(self.factors.max(axis=0), 1e-300))
        points = np.stack(np.broadcast_arrays(*z), axis=-1)
        total = np.zeros(points.shape[:-1], dtype=complex)
        for weight, row in zip(self.weights[::-1], self.factors[::-1], strict=True):
            total += weight * ((1 - row) / (1 - row * points)).prod(axis=-1)
        return total

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        factors, which = np.unique(self.factors[:, i], return_inverse=True)
        weights = np.bincount(which, self.weights)
        alone = ProductForms(weights[weights != 0], factors[weights != 0, None])
        return Discrete(lambda size: alone.pmf(np.arange(size)[:, None]), alone.factors.max())
