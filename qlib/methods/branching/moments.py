"""Exact means and covariances, by differentiating the branching recursion at ``z = 1``.

Moments of order 2 and 3 are factorial, and ``K`` is the logarithm of the generating function at
a polling instant: every past visit and switchover then adds its own term to the derivatives.
Without switchover times ``K`` is the sum in (3.4), which obeys the same recursion.
"""

import itertools
import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from qlib.distributions.base import moments
from qlib.methods.branching.descendants import Cycle
from qlib.methods.shared.visits import Visits, no_variance
from qlib.models.disciplines import replacement
from qlib.numerics.expansions import Expansion


def _family(visits: Visits, b: np.ndarray, rule: Any, at: list[int]) -> tuple[Expansion, Expansion]:
    """Expand ``h - 1`` for the queues ``at``, and the sum over the services that one job brings.

    ``b`` holds the moments of a service. The variables are ``z[i] - 1`` and the sums over the
    other queues of ``z[j] - 1`` times its arrival rate, and times its routing probability.
    """
    order = len(b)
    own, others, onward = Expansion.variables(order, len(at))

    def serve(x: Expansion) -> Expansion:
        y, during = others + visits.rates[at] * x, 0 * x
        for k in range(order, 0, -1):
            during = (during + b[k - 1, at] / math.factorial(k)) * y
        return during + (during + 1) * (onward + visits.feedback[at] * x)

    def settle(p: float) -> Expansion:
        x = 0 * own
        for _ in range(order):  # each Newton step gets one more order right
            x = x + ((1 - p) * own + p * serve(x) - x) / (1 - p * visits.offspring[at])
        return x

    h = replacement(rule, own, serve, settle)
    return h, (own - h) / (own - serve(own))


def _both(matrix: np.ndarray) -> np.ndarray:
    return matrix + matrix.T


class PollingMoments:
    """The moments of a polling model with branching disciplines. Row ``i`` belongs to queue ``i``.

    Attributes
    ----------
    cycle : Cycle
        The mean offspring.
    period : float
        The mean cycle time. Without switchover times, the mean time between two arrivals to an
        empty system takes its place.
    begin, end
        The gradients of ``K`` at visit beginnings and completions.
    spread, rows
        The Hessian of ``K`` at a visit to queue 0, and row ``i`` of that at a visit to queue ``i``.
    queued
        The mean numbers at the start of a service, without the job that is served.
    waiting
        The mean numbers that wait at an arbitrary time.
    horizon : float
        Roughly how many cycles the system remembers.
    """

    def __init__(self, visits: Visits) -> None:
        self.visits, model, rates = visits, visits.model, visits.rates
        self._basis = np.array(
            [np.eye(len(rates)), visits.others, visits.onward][: 3 if model.routing else 2]
        )
        self._whole = np.array([rates, 1 + 0 * rates, 0 * rates])[: len(self._basis)]
        self._b, self._s = (
            [moments(times, k) for k in (1, 2)]
            for times in (model.service_times, model.switchover_times)
        )
        self._loads, (s1, s2) = visits.flows * self._b[0], self._s
        h, services = self._expand(2)
        means, per_job = self._vectors(self._local(h, 1)), services.terms[0]
        self.cycle, self.horizon = Cycle(means), 1 / ((1 - model.load) * min(per_job.min(), 1))
        walks = s1 if visits.moving else self._basis[0, -1] / rates.sum()
        self.period = walks.sum() / (1 - model.load)
        self._found = found = visits.flows * self.period / per_job
        # A queue holds what has come since its own last visit.
        inflow = found[:, None] * means + np.outer(walks, rates)
        recent, older = np.cumsum(np.tril(inflow), axis=0), np.cumsum(np.triu(inflow, 1), axis=0)
        self.begin = np.roll(np.tril(recent) + np.triu(older + recent[-1], 1), 1, axis=0)
        self.end = self.begin * (1 - self._basis[0]) + found[:, None] * means
        self._h2, self._variances = self._local(h, 2), s2 - s1**2
        self._noise = found * self._h2 + self._variances * self._whole * self._whole[:, None]
        pairs = [(a, self._vectors(c)) for a, c in zip(self._basis, self._noise, strict=True)]
        self.spread, self.rows = self.cycle.squares(pairs)
        # A service is more likely to belong to a visit that finds many jobs.
        biased = self.rows / found[:, None] + visits.moving * self.begin
        self._own = biased.diagonal()
        self._relatives = biased + self._own[:, None] * self.cycle.change / 2
        self.queued = self._relatives + self._vectors(self._local(services, 1) / per_job)
        under_way = (visits.flows @ self._b[1] + s2.sum() / self.period) / 2
        self.waiting = self._loads @ self.queued + s1 @ self.end / self.period + under_way * rates

    def _expand(self, order: int) -> list[Expansion]:
        """Return the two series of `_family` for all queues."""
        model, groups = self.visits.model, defaultdict(list)
        for i, rule in enumerate(model.rules):
            groups[rule].append(i)
        b = np.array(self._b if order == 2 else [*self._b, self.third[0]])
        parts = zip(
            *(_family(self.visits, b, rule, at) for rule, at in groups.items()), strict=True
        )
        back = np.argsort(np.concatenate(list(groups.values())))
        return [
            Expansion(np.hstack([series.terms for series in expansions])[:, back], order)
            for expansions in parts
        ]

    def _local(self, series: Expansion, degree: int) -> np.ndarray:
        """Return derivatives in the variables that are in use."""
        return series.derivatives(degree)[(slice(len(self._basis)),) * degree]

    def _vectors(self, gradients: np.ndarray) -> np.ndarray:
        """Turn a gradient for each queue, in the variables of `_family`, into one in ``z``."""
        return np.einsum("at,atj->tj", gradients, self._basis)

    def _matrix(self, hessians: np.ndarray) -> np.ndarray:
        """Turn a Hessian for each queue into one in ``z``, and add them up."""
        return np.vstack(list(self._basis)).T @ np.vstack([self._vectors(c) for c in hessians])

    def mean(self) -> np.ndarray:
        """Return the mean queue lengths at an arbitrary time."""
        return (self.waiting + self._loads) * self.visits.used

    def _spread_over(self, weights: np.ndarray) -> np.ndarray:
        """Return a weighted sum of the Hessians of ``K`` at ``n + 1`` polls in a row."""
        later, change = np.cumsum(weights[::-1])[::-1], self.cycle.change
        steps = change.T * later[1:] @ (self.rows + self.rows.diagonal()[:, None] * change / 2)
        return later[0] * self.spread + _both(steps) + self._matrix(self._noise * later[1:])

    def spread_after_cycle(self) -> np.ndarray:
        """Return the Hessian of ``K`` one cycle on, visit by visit; it should be `spread`."""
        return self._spread_over(np.append(np.zeros(len(self.spread)), 1))

    def spread_at(self, i: int, completed: bool) -> np.ndarray:
        """Return the Hessian of ``K`` at the beginning or the completion of visit ``i``."""
        rates = self.visits.rates
        spread = self._spread_over(1.0 * (np.arange(len(rates) + 1) == i + completed))
        return spread - completed * self._variances[i] * np.outer(rates, rates)

    @cached_property
    def third(self) -> tuple[np.ndarray, np.ndarray]:
        """The third moments of the service times and of the switchover times."""
        model = self.visits.model
        return moments(model.service_times, 3), moments(model.switchover_times, 3)

    def _trios(self, h: Expansion) -> list[list[np.ndarray]]:
        """Write what each visit and switchover adds to the third derivative of ``K`` as trios."""
        (s1, s2), whole = self._s, self._whole
        skew = self.third[1] - 3 * s1 * s2 + 2 * s1**3
        cube = self._found * self._local(h, 3) + skew * np.einsum("at,bt,ct->abct", *[whole] * 3)
        # The Hessian of K at the visit, with one side already carried through it.
        carried = self.rows + self.rows.diagonal()[:, None] * self.cycle.change
        trios = []
        for a, b in itertools.combinations_with_replacement(range(len(whole)), 2):
            first = self._vectors(cube[a, b]) / 6 + self._h2[a, b][:, None] * carried / 2
            trios.append([first * (1 if a == b else 2), self._basis[a], self._basis[b]])
        return trios

    def cov(self, max_cycles: int) -> np.ndarray:
        """Return the covariances at an arbitrary time, by the mean value formula (5).

        That takes third moments at the polling instants, but only a weighted sum of ``n`` slices
        of them, so a cycle costs ``n**3`` and not ``n**4``.
        """
        visits, rates, loads, change = (
            self.visits,
            self.visits.rates,
            self._loads,
            self.cycle.change,
        )
        (b1, b2), (s1, s2), (b3, s3) = self._b, self._s, self.third
        if not np.isfinite([b3, s3]).all():
            no_variance()
        h, services = self._expand(3)
        mean, weights = self.waiting + loads, loads / self._found
        own, others, _ = Expansion.variables(3, len(rates))
        y = others + rates * own
        # During a service: the job itself, the arrivals so far, and the rest of its own family.
        local = (1 + own) * (1 + b2 / (2 * b1) * y + b3 / (6 * b1) * y * y)
        local = local * services / services.terms[0]
        total = self._matrix(loads * (self._local(local, 2) + self._own * self._h2 / 2))
        total += _both(self._vectors(self._local(local, 1)).T * loads @ self._relatives)
        total += self.cycle.cubes(self._trios(h), weights, mean, max_cycles)

        def midway(a: np.ndarray, b: np.ndarray, w: np.ndarray) -> np.ndarray:
            """Sum ``w * outer(a, b)`` over the visits, averaged over the course of each."""
            da, db = (v.diagonal()[:, None] * change for v in (a, b))
            return (a + da / 2).T * w @ (b + db / 2) + da.T * w @ db / 12

        if visits.moving:
            shares, x, rows = s1 / self.period, self.begin, self.rows
            total += midway(x, x, loads) + _both(midway(x, rows, weights))
            total += self._spread_over(np.append(loads, 0) + np.append(0, shares))
            total += _both(change.T * loads @ (rows / 2 + rows.diagonal()[:, None] * change / 6))
            total += self.end.T * shares @ self.end
            total += _both(np.outer(s2 @ self.end, rates)) / (2 * self.period)
            total += (s3.sum() / 3 / self.period - shares @ self._variances) * np.outer(
                rates, rates
            )
        total = _both(total) / 2 + np.diag(mean) - np.outer(mean, mean)
        return total * np.outer(visits.used, visits.used)
