"""Parallel servers, each with its own queue, and customers who join the shortest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qlib import validate
from qlib.distributions.erlang_mixture import ErlangMixture
from qlib.errors import QuantityError
from qlib.laws import Discrete
from qlib.models.base import Model, State, plus
from qlib.solution import Solution


def positions(queue: Discrete) -> np.ndarray:
    """Return the probabilities of the lengths 1, 2, ..., as far as they matter."""
    size = 32
    while queue.sf(size) > 1e-17 * queue.sf(0):
        size *= 2
    return queue.pmf(np.arange(1, size + 1))


@dataclass(frozen=True, kw_only=True)
class ShortestQueue(Model):
    """Poisson arrivals choose one of several exponential servers, and stay in its queue.

    The queue lengths count the job in service. Ties are split evenly, and each server works in
    order of arrival.

    Parameters
    ----------
    arrival_rate
        Rate of the one stream of arrivals.
    service_rates
        Rate of each server, above 0.
    rule
        ``"shortest"`` joins a queue with the fewest jobs. ``"expected_delay"`` joins one with the
        least ``(jobs + 1) / service_rate``, the mean time until the new job leaves.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.3.

    Examples
    --------
    >>> ShortestQueue(arrival_rate=1, service_rates=[1, 1]).solve().mean().round(6)
    array([0.71316, 0.71316])
    """

    arrival_rate: float
    service_rates: Sequence[float]
    rule: str = "shortest"

    relations = {
        "mean_sojourn_time": "mean",
        "mean_workload": "mean",
        "mean_waiting_time": "marginal",
        "waiting_time": "marginal",
    }

    def __post_init__(self) -> None:
        self._set(
            arrival_rate=validate.number("arrival_rate", self.arrival_rate),
            service_rates=validate.numbers("service_rates", self.service_rates, positive=True),
            rule=validate.choice("rule", self.rule, ("shortest", "expected_delay")),
        )

    @property
    def queues(self) -> int:
        """The number of servers."""
        return len(self.service_rates)

    @property
    def load(self) -> float:
        """The arrival rate over the sum of the service rates."""
        return self.arrival_rate / math.fsum(self.service_rates)

    @property
    def stream_rates(self) -> tuple[float, ...]:
        """The arrival rate."""
        return (self.arrival_rate,)

    @property
    def symmetric(self) -> bool:
        """Whether the servers are interchangeable; the two rules are then the same."""
        return len(set(self.service_rates)) == 1

    def choices(self, state: State) -> list[int]:
        """Return the queues among which an arrival in ``state`` chooses at random."""
        costs: Sequence[float] = state
        if self.rule == "expected_delay":
            costs = [(n + 1) / rate for n, rate in zip(state, self.service_rates, strict=True)]
        least = min(costs) * (1 + 1e-13)  # 3 / 0.3 ties with 1 / 0.1, whatever the rounding
        return [i for i, cost in enumerate(costs) if cost <= least]

    def transitions(self, state: State) -> Iterator[tuple[State, float]]:
        """Yield the states after an arrival or a departure, each with its rate."""
        best = self.choices(state)
        for i in best:
            yield plus(state, i), self.arrival_rate / len(best)
        for i, rate in enumerate(self.service_rates):
            if state[i]:
                yield plus(state, i, -1), rate

    def _mean_workload(self, solution: Solution) -> np.ndarray:
        return solution.mean() / self.service_rates

    def _mean_sojourn_time(self, solution: Solution) -> np.ndarray:
        if self.arrival_rate > 0:
            return super()._mean_sojourn_time(solution)
        return np.array([np.mean([1 / self.service_rates[i] for i in self.choices(self.origin)])])

    def _mean_waiting_time(self, solution: Solution) -> np.ndarray:
        if self.arrival_rate == 0:
            return np.zeros(1)
        sojourn = solution.mean_sojourn_time()
        wait = sojourn - 1 / self.service_rates[0]
        if self.symmetric and wait[0] > sojourn[0] / 100:
            return wait
        # Counting those who wait needs no mean service time, and keeps digits in light traffic.
        try:
            waiting = sum(solution.marginal(i).mean_excess(1) for i in range(self.queues))
        except QuantityError:
            if self.symmetric:
                return wait
            raise
        return np.array([waiting / self.arrival_rate])

    def _waiting_time(self, solution: Solution, i: int) -> ErlangMixture:
        """Use that a queue goes from ``n`` to ``n + 1`` jobs as often as it goes back."""
        rates = self.service_rates[:1] if self.symmetric else self.service_rates
        queues = range(self.queues)
        rows = [self.service_rates[j] * positions(solution.marginal(j)) for j in queues]
        if not any(row.any() for row in rows):
            return ErlangMixture([1.0], [[1.0]])
        if self.symmetric:
            size = max(map(len, rows))
            rows = [np.sum([np.pad(row, (0, size - len(row))) for row in rows], axis=0)]
        return ErlangMixture(rates, rows)
