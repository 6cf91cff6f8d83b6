"""A law with known moments, and a generating function on the closed unit disk only."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from qlib.errors import remembered
from qlib.laws.base import Law, NotGiven
from qlib.laws.discrete import Discrete
from qlib.numerics import EPS
from qlib.numerics.contour import taylor


class Inverted(Law):
    """A law whose probabilities are Cauchy integrals over circles inside the unit disk.

    This is the inversion of Choudhury and Whitt; see Adan, Boxma and Resing (2001), section 3.2.
    Unlike `Transform` it needs no radius of convergence, so heavy tails are allowed. Its accuracy
    is absolute, and a probability below the rounding noise of the integral is given as 0.

    Parameters
    ----------
    pgf
        Takes a complex array for each queue and broadcasts.
    mean
        The means; 0 marks a queue that is always empty.
    cov
        Computes the covariance matrix, or is ``None``.
    require
        Is told the number of points and of variables in play before ``pgf`` is called, and
        raises if that is too much.
    noise
        The rounding error in a value of ``pgf``.
    var
        Computes the variances, finite or not. Without it a marginal sums its probabilities.
    """

    def __init__(
        self,
        pgf: Callable[..., np.ndarray],
        mean: np.ndarray,
        cov: Callable[[], np.ndarray] | None,
        require: Callable[[int, int], None],
        noise: float = EPS,
        var: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self._pgf, self._mean, self._require, self._noise = pgf, mean, require, noise
        self._cov, self._var = cov and remembered(cov), var

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self._mean.copy()

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        if self._cov is None:
            raise NotGiven
        return self._cov().copy()

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        for i, x in enumerate(z):
            if (abs(x) > 1 + 4 * EPS).any():
                raise NotGiven(f"z[{i}] is larger than 1 in size, and it is known only up to 1")
        size = math.prod(np.broadcast_shapes(*(x.shape for x in z)))
        self._require(size, sum(bool((x != 1).any()) for x in z))
        return self._pgf(*z)

    def _circles(self, sizes: list[int], queues: int) -> tuple[list[int], float]:
        """Return the points on each circle, and the share of later probabilities folded in.

        Of the ``queues`` in a table, only those with ``sizes`` above 1 need a circle.
        """
        return [6 * size for size in sizes], 1e-13  # rounding grows up to 150-fold on each

    def _table(self, sizes: dict[int, int]) -> np.ndarray:
        """Return the joint probabilities of some queues, each below its size."""
        turning = [i for i, size in sizes.items() if size > 1]
        orders = [sizes[i] for i in turning]
        points, folded = self._circles(orders, int(np.count_nonzero(self._mean[list(sizes)])))
        self._require(math.prod(points), len(sizes))
        fixed = {i: np.array(0j if i in sizes else 1 + 0j) for i in range(len(self._mean))}

        def pgf(*z: np.ndarray) -> np.ndarray:
            return self._pgf(*(fixed | dict(zip(turning, z, strict=True))).values())

        radii = [folded ** (1 / n) for n in points]
        table = (taylor(pgf, [0] * len(radii), radii, points, orders) if turning else pgf()).real
        table = np.where(abs(table) > 8 * self._noise / math.sqrt(math.prod(points)), table, 0)
        for scale in np.ix_(*(r ** -np.arange(k) for r, k in zip(radii, orders, strict=True))):
            table = table * scale
        return table

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        values, possible = np.zeros(len(n)), ~n[:, self._mean == 0].any(axis=1)
        if possible.any():
            top = n[possible].max(axis=0)
            table = self._table(dict(enumerate((top + 1).tolist())))
            values[possible] = table[tuple(n[possible][:, top > 0].T)]
        return values

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        if self._mean[i] == 0:
            return Discrete([1.0])
        every = self._var
        var = None if every is None else lambda: float(every()[i])
        return _Marginal(lambda size: self._table({i: max(size, 8)}), float(self._mean[i]), var)


class _Marginal(Discrete):
    """A marginal that inverts no further into the tail than a question needs."""

    def __init__(
        self, table: Callable[[int], np.ndarray], mean: float, var: Callable[[], float] | None
    ) -> None:
        typical = min(mean, 1e4)  # the mean may be infinite
        super().__init__(table, typical / (1 + typical))
        self._mean, self._var = mean, var

    def __repr__(self) -> str:
        return super().__repr__() if self._var else f"Discrete(mean={self._mean:.6g})"

    def var(self) -> float:
        """Return the variance."""
        return self._var() if self._var else super().var()

    def mean(self) -> float:
        """Return the mean."""
        return self._mean

    def sf(self, k: ArrayLike) -> np.ndarray:
        """Return ``P(N > k)``."""
        return 1 - self.cdf(k)
