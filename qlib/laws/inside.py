"""A law whose generating function may not exist outside the unit polydisk."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import LimitError
from qlib.laws.base import NotGiven
from qlib.laws.discrete import Discrete
from qlib.laws.transform import Transform


class _Marginal(Discrete):
    """A marginal whose tail may be heavy, so that nothing common is summed from its far end."""

    def __init__(self, table: Callable[[int], np.ndarray], law: "InsideTransform", i: int) -> None:
        self._law, self._i = law, i
        super().__init__(table, 1 - 1 / (2 + min(self.mean(), 1e4)))

    def sf(self, k: ArrayLike) -> np.ndarray:
        return 1 - self.cdf(k)

    def mean(self) -> float:
        return float(self._law.mean()[self._i])

    def var(self) -> float:
        return float(self._law.second_moments()[self._i, self._i])


class InsideTransform(Transform):
    """A `Transform` for tails of any weight: the moments are given, and no circle leaves the disk.

    Parameters
    ----------
    pgf
        Takes a complex array for each queue, with sizes of at most 1, and broadcasts.
    mean
        The mean of each queue length.
    cov
        Computes the covariance matrix, with infinity for a variance that does not exist.
    """

    max_points = 20_000_000

    def __init__(
        self, pgf: Callable[..., np.ndarray], mean: np.ndarray, cov: Callable[[], np.ndarray]
    ) -> None:
        super().__init__(pgf, np.where(mean > 0, 1, np.inf))
        self._mean, self.second_moments = mean, cov

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self._mean.copy()

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        if not np.isfinite(cov := self.second_moments()).all():
            raise NotGiven("a variance is infinite")
        return cov.copy()

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function on the closed unit polydisk."""
        if any((abs(x) > 1 + 1e-15).any() for x in z):
            raise NotGiven("it is known only where no argument is larger than 1 in size")
        return self._pgf(*z)

    def _probabilities(self, queues: list[int], sizes: list[int]) -> np.ndarray:
        """Use few points on a small circle for a queue that is short, so that many queues fit."""
        points = [10 * size - 8 if len(sizes) > 2 else 8 * size for size in sizes]
        if math.prod(points) > self.max_points:
            raise LimitError(
                f"these probabilities need {math.prod(points):,} values of the pgf; ask for "
                f"smaller states or raise solution.law.max_points from {self.max_points:,}"
            )
        if not queues:
            return np.ones(())
        radii = (1e-13 if len(sizes) > 2 else 1e-15) ** (1 / np.array(points))
        table = self._expand(queues, 0, radii, points, sizes).real
        for scale in np.ix_(*(r ** -np.arange(k) for r, k in zip(radii, sizes, strict=True))):
            table = table * scale
        return table

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        if i not in self._occupied:
            return Discrete([1.0])
        return _Marginal(lambda size: self._probabilities([i], [size]), self, i)
