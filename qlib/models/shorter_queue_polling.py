"""One server, two queues, and customers who join the shorter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlib import validate
from qlib.models.base import Model, State
from qlib.solution import Solution

__all__ = ["ShorterQueuePolling"]


@dataclass(frozen=True, kw_only=True)
class ShorterQueuePolling(Model):
    """A server empties two queues in turn, and Poisson arrivals join the shorter one.

    Queue 0 is the busy queue, where the server is, and queue 1 is the idle queue; they swap
    names when the server moves, which takes no time. A tie goes to the busy queue.

    Parameters
    ----------
    arrival_rate
        Rate of the one stream of arrivals.
    service_rate
        Rate of the exponential services, above 0.

    References
    ----------
    Adan, Boxma, Kapodistria and Kulkarni (2016), section 2.
    """

    arrival_rate: float
    service_rate: float

    relations = dict.fromkeys(["mean_sojourn_time", "mean_waiting_time", "mean_workload"], "mean")

    def __post_init__(self) -> None:
        self._set(
            arrival_rate=validate.number("arrival_rate", self.arrival_rate),
            service_rate=validate.number("service_rate", self.service_rate, positive=True),
        )

    @property
    def queues(self) -> int:
        """Two."""
        return 2

    @property
    def load(self) -> float:
        """The fraction of time that the server is busy."""
        return self.arrival_rate / self.service_rate

    @property
    def stream_rates(self) -> tuple[float, ...]:
        """The arrival rate."""
        return (self.arrival_rate,)

    def transitions(self, state: State) -> Iterator[tuple[State, float]]:
        """Yield the states after an arrival or a departure, each with its rate."""
        busy, idle = state
        yield ((busy + 1, idle) if busy <= idle else (busy, idle + 1)), self.arrival_rate
        if busy:
            yield ((busy - 1, idle) if busy > 1 else (idle, 0)), self.service_rate

    def _mean_workload(self, solution: Solution) -> np.ndarray:
        return solution.mean() / self.service_rate

    def _mean_waiting_time(self, solution: Solution) -> np.ndarray:
        """Use that the order of service does not change the mean wait of an M/M/1 queue."""
        return solution.mean_workload().sum(keepdims=True)

    def _mean_sojourn_time(self, solution: Solution) -> np.ndarray:
        return solution.mean_waiting_time() + 1 / self.service_rate
