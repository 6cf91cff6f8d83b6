"""A law of two queues given by product forms in the shorter length and the difference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlib.laws.base import Law
from qlib.laws.discrete import Discrete

_BLOCK = 512
_FEW = 16  # for so few states, sharing their powers costs more than it saves


@dataclass(frozen=True, eq=False)
class Wedges(Law):
    """Terms ``weight * alpha**m * beta**n``, each on one side of the diagonal.

    A term belongs to the states in which one queue holds ``m`` jobs and the queue ``side`` holds
    ``m + offset + n``. With ``offset`` and ``beta`` both 0, it lives on the diagonal alone.

    Attributes
    ----------
    weight, alpha, beta, side, offset
        An entry for each term. The factors lie in ``[0, 1)``, and the offset is 0 or 1.
    corner
        A square table that holds near the origin, in place of the terms.
    """

    weight: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    side: np.ndarray
    offset: np.ndarray
    corner: np.ndarray

    def series(self, states: np.ndarray) -> np.ndarray:
        """Return the sum of the terms at each row of ``states``, inside the corner or not."""
        total, shorter = np.zeros(len(states)), states.min(axis=1)
        if len(states) <= _FEW:
            least = shorter[:, None]
            extra = states[:, self.side] - least - self.offset
            covered = (states[:, 1 - self.side] == least) & (extra >= 0)
            return (covered * self.alpha**least * self.beta ** (extra * covered)) @ self.weight
        for side, offset in np.ndindex(2, 2):
            terms = (self.side == side) & (self.offset == offset)
            extra = states[:, side] - shorter - offset
            here = np.flatnonzero((states[:, 1 - side] == shorter) & (extra >= 0) & terms.any())
            for first in range(0, len(here), _BLOCK):
                block = here[first : first + _BLOCK]
                m, row = np.unique(shorter[block], return_inverse=True)
                n, column = np.unique(extra[block], return_inverse=True)
                left = self.weight[terms] * self.alpha[terms] ** m[:, None]
                total[block] += (left @ self.beta[terms, None] ** n)[row, column]
        return total

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cut each term into a ray for every ``m`` of the corner, and a wedge for all larger ``m``.

        Returns, with a row for each piece, its first ``m`` and ``n``, its value there, and the
        factor by which it goes on to the next ``m``.
        """
        size = len(self.corner)
        m = np.arange(size + 1)[:, None]
        n = np.maximum(size - m - self.offset, 0)
        return m, n, self.weight * self.alpha**m * self.beta**n, self.alpha * (m == size)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return each piece's mass, its two means, and the variances of its ``m`` and ``n``."""
        m, n, value, onward = self._pieces
        along, across = onward / (1 - onward), self.beta / (1 - self.beta)
        lead = self.offset + n + across
        means = np.array([m + along + lead * (self.side == i) for i in (0, 1)])
        return value * (1 + along) * (1 + across), means, along * (1 + along), across * (1 + across)

    @cached_property
    def _sums(self) -> np.ndarray:
        """Return the sums over all states of 1 and of each queue length."""
        mass, means, _, _ = self._parts
        first, second = means.reshape(2, -1) @ mass.ravel()
        n, rows, columns = np.arange(len(self.corner)), self.corner.sum(1), self.corner.sum(0)
        return np.array([mass.sum() + rows.sum(), first + n @ rows, second + n @ columns])

    def mass(self) -> float:
        """Return the sum over all states."""
        return float(self._sums[0])

    def normalised(self) -> "Wedges":
        """Return the law scaled to a `mass` of 1."""
        mass = self.mass()
        law = replace(self, weight=self.weight / mass, corner=self.corner / mass)
        vars(law)["_sums"] = self._sums / mass
        return law

    def mean(self) -> np.ndarray:
        """Return the mean of each queue length."""
        return self._sums[1:].copy()

    def cov(self) -> np.ndarray:
        """Return the covariance matrix."""
        mass, means, shared, own = self._parts
        mean = self.mean()[:, None, None]
        cov = np.diag(np.bincount(self.side, mass.sum(axis=0) * own, 2)) + (mass * shared).sum()
        for weights, points in (mass, means), (self.corner, np.indices(self.corner.shape)):
            cov += np.einsum("iab,jab->ij", weights * (points - mean), points - mean)
        return cov

    def pmf(self, n: np.ndarray) -> np.ndarray:
        """Return the probability of each row of ``n``."""
        values, near = np.zeros(len(n)), n.max(axis=1) < len(self.corner)
        values[near], values[~near] = self.corner[tuple(n[near].T)], self.series(n[~near])
        return values

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the generating function."""
        m, n, value, onward = self._pieces
        points = np.stack(np.broadcast_arrays(*z), axis=-1)
        values = np.zeros(points.shape[:-1], dtype=complex)
        for at in np.ndindex(values.shape):
            both, own = points[at].prod(), points[at][self.side]
            if (abs(both) * self.alpha >= 1).any() or (abs(own) * self.beta >= 1).any():
                raise ValueError(f"the pgf does not converge at {tuple(points[at].tolist())}")
            first = value * both**m * own ** (self.offset + n)
            values[at] = (first / (1 - onward * both) / (1 - self.beta * own)).sum()
        return values + np.polynomial.polynomial.polyval2d(
            points[..., 0], points[..., 1], self.corner
        )

    def marginal(self, i: int) -> Discrete:
        """Return the distribution of queue ``i``."""
        inner, longer = len(self.corner), self.side == i
        high, low = np.maximum(self.alpha, self.beta), np.minimum(self.alpha, self.beta)
        # Where i is the longer queue, the sum over m is a geometric sum with this log ratio.
        ratio = np.log1p(-np.clip((high - low) / np.where(high, high, 1), 1e-100, 1 - 2.0**-53))

        def block(k: np.ndarray) -> np.ndarray:
            alive = high ** max(k[0, 0] - inner, 0) >= 1e-60 * high.max() ** k[0, 0]
            a, b = alive & longer, alive & ~longer
            steps = np.maximum(k - self.offset[a], 0)
            sums = high[a] ** steps * np.expm1((steps + 1) * ratio[a]) / np.expm1(ratio[a])
            n = np.maximum(inner - k - self.offset[b], 0)
            rays = self.alpha[b] ** k * self.beta[b] ** n / (1 - self.beta[b])
            return ((k >= inner) * sums) @ self.weight[a] + rays @ self.weight[b]

        def table(size: int) -> np.ndarray:
            k = np.arange(max(size, inner))[:, None]
            sums = np.concatenate([block(k[j : j + _BLOCK]) for j in range(0, len(k), _BLOCK)])
            sums[:inner] += self.corner.sum(axis=1 - i)
            return sums[:size]

        return Discrete(table, high.max())
