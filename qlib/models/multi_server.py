"""One queue in front of several servers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlib import validate
from qlib.distributions import Distribution, Exponential, as_distribution
from qlib.errors import QuantityError
from qlib.models.base import State
from qlib.models.clocks import Clock, ClockedModel
from qlib.solution import Solution


@dataclass(frozen=True, kw_only=True)
class MultiServer(ClockedModel):
    """The M/G/c queue: Poisson arrivals, identical servers, first come first served.

    Parameters
    ----------
    arrival_rate
        Rate of the Poisson arrivals.
    service_time
        Distribution of a service.
    servers
        Number of servers.

    References
    ----------
    Adan, Boxma and Resing (2001), Remark 2.3 and section 4.2.
    """

    arrival_rate: float
    service_time: Distribution
    servers: int

    relations = dict.fromkeys(["mean_sojourn_time", "mean_waiting_time", "mean_workload"], "mean")

    def __post_init__(self) -> None:
        self._set(
            arrival_rate=validate.number("arrival_rate", self.arrival_rate),
            service_time=as_distribution("service_time", self.service_time),
            servers=validate.integer("servers", self.servers, 1),
        )

    @property
    def queues(self) -> int:
        """One."""
        return 1

    @property
    def load(self) -> float:
        """The fraction of time that a server is busy."""
        return self.arrival_rate * self.service_time.mean() / self.servers

    @property
    def stream_rates(self) -> tuple[float, ...]:
        """The arrival rate."""
        return (self.arrival_rate,)

    @cached_property
    def times(self) -> tuple[Distribution, Distribution]:
        """A unit exponential time, which runs at the arrival rate, and the service time."""
        return Exponential(rate=1), self.service_time

    def clocks(self, state: State) -> Iterator[Clock]:
        """Yield the next arrival and the services under way."""
        (n,) = state
        yield Clock("arrival", self.times[0], [((n + 1,), 1)], speed=self.arrival_rate)
        if n:
            yield Clock("service", self.service_time, [((n - 1,), 1)], copies=min(n, self.servers))

    def _mean_waiting_time(self, solution: Solution) -> np.ndarray:
        if self.arrival_rate == 0:
            return np.zeros(1)
        # Counting those who wait keeps the digits that sojourn minus service time would lose.
        try:
            tail = solution.marginal(0)
        except QuantityError:
            return solution.mean() / self.arrival_rate - self.service_time.mean()
        return np.array([tail.mean_excess(self.servers) / self.arrival_rate])

    def _mean_sojourn_time(self, solution: Solution) -> np.ndarray:
        return solution.mean_waiting_time() + self.service_time.mean()

    def _mean_workload(self, solution: Solution) -> np.ndarray:
        """Count a job's whole service while it waits, and what remains while it is served."""
        time = self.service_time
        return self.arrival_rate * (time.mean() * solution.mean_waiting_time() + time.moment(2) / 2)
