"""Following the mean descendants of jobs round the cycle, with matrix products only.

A vector holds mean numbers of jobs by queue, and a matrix holds many such vectors as rows. The
visit to queue ``t`` turns the vector ``a`` into ``a + a[t] * change[t]``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlib.errors import warn_accuracy
from qlib.numerics import EPS


class Lines(NamedTuple):
    """Lines of descent during one cycle.

    Attributes
    ----------
    start, end
        Each line's vector when it enters the cycle, and when the cycle ends.
    found
        ``found[k, t]`` is what line ``k`` has in queue ``t`` when the server gets there.
    """

    start: np.ndarray
    found: np.ndarray
    end: np.ndarray


class Cycle:
    """The linear part of a cycle, given the mean replacements ``means[t]`` of a job at each queue.

    Attributes
    ----------
    change
        ``means`` less the job that is replaced.
    matrix
        The mean offspring over a whole cycle, from one visit to queue 0 to the next.
    """

    def __init__(self, means: np.ndarray) -> None:
        unit = np.eye(len(means))
        self.change, self._behind = means - unit, np.tril(means)
        self._ahead = linalg.solve_triangular(unit - np.triu(means, 1), unit, check_finite=False)
        self.matrix = self._ahead @ self._behind

    def follow(self, vectors: np.ndarray, born: np.ndarray | None = None) -> Lines:
        """Follow vectors from the start of a cycle, or each from the end of the visit ``born``."""
        ahead = vectors if born is None else vectors * (np.arange(len(self.matrix)) > born[:, None])
        found = ahead @ self._ahead
        return Lines(vectors, found, vectors - ahead + found @ self._behind)

    def at_visits(self, weights: np.ndarray, lines: Lines) -> np.ndarray:
        """Return in row ``t`` the sum of the vectors at visit ``t``, times ``weights[:, t]``."""
        return weights.T @ lines.start + np.tril(weights.T @ lines.found, -1) @ self.change

    def squares(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
        """Sum ``outer(a[t], b[t])`` over the descendants of all past visits ``t``, for all pairs.

        Returns the sum at the start of a cycle, and row ``t`` of the sum at each visit ``t``.
        """
        born = np.arange(len(self.matrix))
        total, rows = np.zeros((2, *self.matrix.shape))
        for pair in pairs:
            a, b = (self.follow(vectors, born) for vectors in pair)
            total += a.end.T @ b.end
            rows += self.at_visits(a.found, b)
        power = self.matrix
        for _ in range(64):  # each round doubles the number of past cycles in the sum
            older = power.T @ total @ power
            total += older
            if (older.diagonal() <= EPS * total.diagonal()).all():
                break
            power = power @ power
        return total, rows + self.at_visits(self._ahead, self.follow(total))

    def _cubes_in_cycle(self, trio: Sequence[Lines], weights: np.ndarray) -> np.ndarray:
        """Return what one cycle adds to `cubes`, before it is added to its transpose.

        Summation by parts over the visits replaces ``n`` outer products by matrix products.
        """
        now = [lines.found * weights for lines in trio]
        later = [np.cumsum(w[:, ::-1], axis=1)[:, ::-1] - w / 2 for w in now]
        total, rows = np.zeros((2, *self.matrix.shape))
        for a, b, c in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            total += (trio[b].start.T * now[a].sum(axis=1)) @ trio[c].start
            rows += self.at_visits(later[a] * trio[b].found + later[b] * trio[a].found, trio[c])
            both = ((later[a] - now[a] / 6) * trio[b].found * trio[c].found).sum(axis=0)
            rows += both[:, None] * self.change
        return total + self.change.T @ rows

    def cubes(
        self, trios: list[list[np.ndarray]], weights: np.ndarray, floor: np.ndarray, cycles: int
    ) -> np.ndarray:
        """Sum ``weights[t] * a[t] * outer(b, c)`` over the visits ``t`` and all past visits.

        Here ``a``, ``b`` and ``c`` descend from one row of the three matrices in a trio, in all
        six orders, and ``b`` and ``c`` are averaged over the course of visit ``t``. The sum stops
        after ``cycles`` cycles, or once it is settled beside the variances ``floor``.
        """
        kept = [np.flatnonzero(trio[0].any(axis=1)) for trio in trios]
        live = [([v[k] for v in trio], k) for trio, k in zip(trios, kept, strict=True) if k.size]
        total, term = np.zeros((2, *self.matrix.shape))
        for cycle in range(cycles):
            before, term = term, np.zeros(total.shape)
            for trio, born in live:
                lines = [self.follow(vectors, None if cycle else born) for vectors in trio]
                term += self._cubes_in_cycle(lines, weights)
                trio[:] = [line.end for line in lines]
            term = term + term.T
            total += term
            scale = np.sqrt(floor + abs(total.diagonal()))
            scale = np.outer(scale, scale)
            size, last = (abs(m / scale).sum() for m in (term, before))
            if cycle > 1 and size <= last * (1 - EPS):
                # Once the terms fall by a steady ratio, the rest is a geometric series.
                ratio = size / last if size else 0.0
                drift = abs((term - ratio * before) / scale).max()
                if drift <= max(1e-11 * (1 - ratio) ** 2, 32 * EPS * abs(term / scale).max()):
                    return total + term * ratio / (1 - ratio)
        warn_accuracy(f"the covariances had not settled after {cycles:,} cycles: raise max_cycles")
        return total
