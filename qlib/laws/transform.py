"""A law given by its generating function."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from qlib.laws.base import Law, require_convergence, require_points
from qlib.laws.discrete import Discrete
from qlib.numerics import EPS
from qlib.numerics.contour import taylor

_POINTS = 64  # on a circle half-way to the nearest singularity, this folds in less than 1e-19


class Transform(Law):
    """A law whose moments and probabilities are Cauchy integrals of its generating function.

    Parameters
    ----------
    pgf
        Takes a complex array for each queue and broadcasts. It must be accurate wherever
        ``abs(z[i]) < radii[i]`` for all ``i`` at once.
    radii
        Above 1; the larger they are, the more digits the tail keeps. Infinity marks a queue
        that is always empty.

    Attributes
    ----------
    max_points : int
        The most evaluations of ``pgf`` that one call of `pmf` may use.
    """

    max_points = 200_000_000

    def __init__(self, pgf: Callable[..., np.ndarray], radii: ArrayLike) -> None:
        self._pgf, self.radii = pgf, np.asarray(radii, dtype=float)
        self._occupied = np.flatnonzero(np.isfinite(self.radii)).tolist()

    def _expand(self, queues: list[int], about: float, *circles: ArrayLike) -> np.ndarray:
        """Call `taylor` with the radii, points and orders for ``queues``; the rest stay at 1."""
        table = np.tile([[1.0], [0], [1], [1]], len(self.radii))
        for row, values in zip(table, (about, *circles), strict=True):
            row[queues] = values
        centre, radii = table[:2].tolist()
        points, orders = table[2:].astype(int).tolist()
        return taylor(self._pgf, centre, radii, points, orders).reshape([orders[i] for i in queues])

    @cached_property
    def _factorial_moments(self) -> np.ndarray:
        """Return rows of ``E[N]``, ``E[N (N - 1)]`` and the error of the first."""
        rows = np.zeros((3, len(self.radii)))
        for i in self._occupied:
            radius = (self.radii[i] - 1) / 2
            c = self._expand([i], 1, radius, _POINTS, _POINTS)
            # The last coefficients should be 0, so they measure the noise in all of them.
            noise = 4 * max(abs(c[-8:]).max(), abs(c[0] - 1), EPS)
            mean = c[1].real / radius
            rows[:, i] = mean, 2 * c[2].real / radius**2, noise * (1 / radius + abs(mean))
        return rows

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self._factorial_moments[0].copy()

    def mean_error(self) -> np.ndarray:
        """Return the error that the Cauchy integral and noise in ``pgf`` put into `mean`."""
        return self._factorial_moments[2].copy()

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        mean, falling, _ = self._factorial_moments
        products = np.diag(falling + mean)
        for i, j in itertools.combinations(self._occupied, 2):
            radii = (self.radii[[i, j]] - 1) / 2
            mixed = self._expand([i, j], 1, radii, _POINTS, 2)[1, 1].real
            products[i, j] = products[j, i] = mixed / radii.prod()
        return products - np.outer(mean, mean)

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        require_convergence(z, self.radii)
        return self._pgf(*z)

    def _probabilities(self, queues: list[int], sizes: list[int]) -> np.ndarray:
        """Return the joint probabilities of ``queues`` up to ``sizes``."""
        points = [fft.next_fast_len(8 * size + 24) for size in sizes]
        require_points(math.prod(points), self.max_points)
        # Circles just inside the radii: 1e-15 is folded in, and rounding grows at most 75-fold.
        radii = self.radii[queues] * 1e-15 ** (1 / np.array(points))
        table = self._expand(queues, 0, radii, points, sizes).real
        for scale in np.ix_(*(r ** -np.arange(k) for r, k in zip(radii, sizes, strict=True))):
            table = table * scale
        return table

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        values = np.zeros(len(n))
        # The states left at 0 are impossible, or less likely than the smallest float.
        near = n @ np.minimum(np.log(self.radii), 800) < 800
        if near.any():
            wanted = n[near][:, self._occupied]
            table = self._probabilities(self._occupied, (wanted.max(axis=0) + 1).tolist())
            values[near] = table[tuple(wanted.T)]
        return values

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        if i not in self._occupied:
            return Discrete([1.0])
        return Discrete(lambda size: self._probabilities([i], [size]), 1 / self.radii[i])
