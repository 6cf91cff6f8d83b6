"""The infinite product (3.2) and the sum (3.4), and the other epochs that follow from them."""

from functools import cached_property, partial

import numpy as np
from scipy import special

from qlib import balance
from qlib.distributions.complement import complement, elapsed
from qlib.errors import LimitError
from qlib.methods.branching.moments import PollingMoments
from qlib.numerics.removable import one_sided_quotient

_BLOCK = 1 << 15


class PollingTransforms:
    """The generating functions of a polling model with branching disciplines.

    The argument ``u`` has a row ``1 - z[j]`` for each queue. A *deficit* is ``1 - V(z)``; without
    switchover times it is the sum in (3.4), which is ``(1 - V(z)) / pi_0``.
    """

    def __init__(self, known: PollingMoments, idle: str, max_work: float) -> None:
        self.known, self.visits, self.model = known, known.visits, known.visits.model
        self.waits_past_queue_0 = idle == "after" and not self.visits.moving
        self._max_work = max_work

    def require(self, points: float, products: int) -> None:
        """Refuse at once if ``products`` infinite products at so many points cost too much."""
        work = (points * products + 500) * self.model.queues * 12 * self.known.horizon
        if work > self._max_work:
            raise LimitError(
                f"this takes about {work:.1e} evaluations of a visit; ask for less, or raise "
                f"max_work from {self._max_work:.1e}"
            )

    def _join(self, deficit: np.ndarray, more: np.ndarray) -> np.ndarray:
        """Multiply in one more factor of (3.2), or add one more term of (3.4)."""
        return deficit + more * (1 - deficit) if self.visits.moving else deficit + more

    def _immigrants(self, t: int, exponent: np.ndarray) -> np.ndarray:
        """Return the deficit of the arrivals that follow visit ``t``, given ``rates @ u``."""
        if self.visits.moving:
            return complement(self.model.switchover_times[t], exponent)
        return exponent * (t == self.model.queues - 1) / self.visits.rates.sum()

    def _step_back(self, t: int, u: np.ndarray, deficit: np.ndarray) -> None:
        """Go back, in place, over the switchover that follows visit ``t`` and over that visit."""
        s, r = self.visits.seen_from(t, u)
        deficit[...] = self._join(deficit, self._immigrants(t, s + self.visits.rates[t] * u[t]))
        u[t] = self.visits.replace(t, u[t], s, r)

    def _beginning(self, i: int, u: np.ndarray) -> np.ndarray:
        """Return the deficit at the beginning of a visit to queue ``i``."""
        flat, n = u.reshape(len(u), -1), len(u)
        x, spread = self.known.begin[0], self.known.spread
        reach = x + np.divide(spread.diagonal(), x, out=np.zeros(n), where=x > 0)
        power, parts = 2 if np.isfinite(self.known.third).all() else 1, []
        for block in np.array_split(flat, 1 + flat.size // max(_BLOCK, 256 * n), axis=1):
            v, deficit = block.astype(complex), np.zeros(block.shape[1], complex)
            enough = 1e-16 * np.minimum(self.known.begin.max(axis=0) @ abs(v), 1)
            for t in reversed(range(i)):
                self._step_back(t, v, deficit)
            while ((x @ abs(v)) * np.minimum(reach @ abs(v), 1) ** power > enough).any():
                for t in reversed(range(n)):
                    self._step_back(t, v, deficit)
            # Close to z = 1, two exact moments stand in for all the remaining factors.
            rest = x @ v - (v * (spread @ v)).sum(axis=0) / 2
            parts.append(self._join(deficit, -special.expm1(-rest) if self.visits.moving else rest))
        return np.concatenate(parts).reshape(u.shape[1:])

    def _replaced(self, i: int, u: np.ndarray) -> np.ndarray:
        after = u.copy()
        after[i] = self.visits.replace(i, u[i], *self.visits.seen_from(i, u))
        return after

    def _queued(self, i: int, *rows: np.ndarray) -> np.ndarray:
        """Return the generating function of the others present when a service begins.

        By the balance equations (2) and (3) it is ``gamma (V_begin - V_end) / (z - serve(z))``.
        """

        def parts(*at: np.ndarray) -> tuple[np.ndarray, ...]:
            u = np.array(np.broadcast_arrays(*at), complex)
            begin, end = self._beginning(i, np.stack([u, self._replaced(i, u)], axis=1))
            served = self.visits.serve(i, u[i], *self.visits.seen_from(i, u))
            top = (end - begin) / (self.visits.flows[i] * self.known.period)
            one = ~u.any(axis=0)
            found = top, abs(top), served - u[i], abs(served) + abs(u[i])
            return tuple(np.where(one, 1, part) for part in found)

        return one_sided_quotient(parts, rows, [(j == i) * (1 - x) for j, x in enumerate(rows)])

    def waiting_time(self, i: int, s: np.ndarray) -> np.ndarray:
        """Return the transform of a wait: those behind a job arrived while it waited."""
        self.require(s.size, 2)
        rows = [s / rate if j == i else np.zeros(()) for j, rate in enumerate(self.visits.rates)]
        return self._queued(i, *rows)

    @cached_property
    def empty_polls(self) -> float:
        """Without switchover times, ``pi_0``: the fraction of the polls that find nobody at all."""
        u = np.ones((self.model.queues, 1), complex)
        return float(1 / (1 + self._polled(0, u)[0].real))

    def _polled(self, i: int, u: np.ndarray) -> np.ndarray:
        """Return `_beginning`, without the first arrival if the idle server waits past queue 0."""
        deficit, last = self._beginning(i, u), self.model.queues - 1
        if i == 0 and self.waits_past_queue_0:
            return deficit - self._immigrants(last, np.tensordot(self.visits.rates, u, 1))
        return deficit

    def at(self, epoch: str, i: int, *z: np.ndarray) -> np.ndarray:
        """Return the joint generating function at one of `qlib.methods.visits.EPOCHS`."""
        u = 1 - np.array(np.broadcast_arrays(*z), complex)
        if epoch.startswith("visit"):
            begins = epoch == "visit_beginning"
            deficit = self._polled(i, u) if begins else self._beginning(i, self._replaced(i, u))
            return 1 - deficit * (1 if self.visits.moving else self.empty_polls)
        if epoch == "service_beginning":
            return z[i] * self._queued(i, *u)
        exponent = np.tensordot(self.visits.rates, u, 1)
        return (1 - complement(self.model.service_times[i], exponent)) * self._queued(i, *u)

    def arbitrary_time(self, *z: np.ndarray) -> np.ndarray:
        """Return the joint generating function at an arbitrary time."""
        if self.model.routing or not self.visits.used.any():
            return self._time_average(*z)  # (44) reads 0/0 for a queue that only routed jobs join
        departures = [partial(self.at, "service_completion", i) for i in range(self.model.queues)]
        return balance.arbitrary_time(self.model.arrival_rates, departures)(*z)

    def _time_average(self, *z: np.ndarray) -> np.ndarray:
        """Average over the services and the switchovers, by formula (5)."""
        model, u = self.model, 1 - np.array(np.broadcast_arrays(*z), complex)
        exponent = np.tensordot(self.visits.rates, u, 1)
        total = np.full(exponent.shape, 0 if self.visits.moving else 1 - model.load, complex)
        for i, flow in enumerate(model.stream_rates):
            if flow:
                start = self.at("service_beginning", i, *z)
                total += flow * start * elapsed(model.service_times[i], exponent)
            if model.switchover_times[i].mean():
                start = self.at("visit_completion", i, *z) / self.known.period
                total += start * elapsed(model.switchover_times[i], exponent)
        return total
