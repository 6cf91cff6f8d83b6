"""The heavy-traffic limit of the shortest queue."""

import math

import numpy as np

from qlib.laws import Moments, NotGiven
from qlib.models.shortest_queue import ShortestQueue
from qlib.registry import method
from qlib.solution import Result


@method(
    "heavy_traffic",
    ShortestQueue,
    kind="approximation",
    rank=92,
    obstacle=ShortestQueue.classical_obstacle,
    scope="exponential servers, all in view",
    gives={"mean", "cov"},
)
def heavy_traffic(model: ShortestQueue) -> Result:
    """Treat the servers as one, whose jobs are spread over the queues in fixed proportions.

    The relative error tends to 0 as the load tends to 1. The queues are then equally long, or
    under the rule ``"expected_delay"`` as long as their servers are fast.

    References
    ----------
    The limit is credited to Foschini and Salz by Adan, Boxma and Resing (2001), section 2.3.
    """
    shares = np.array(model.service_rates) if model.rule != "shortest" else np.ones(model.queues)
    shares, rho = shares / shares.sum(), model.load

    def wait() -> np.ndarray:
        service = model.queues / math.fsum(model.service_rates)
        if model.queues * (1 - rho) > 1:
            raise NotGiven("at this load its sojourn time is shorter than a service")
        return np.array([service * (1 / (model.queues * (1 - rho)) - 1)])

    law = Moments(shares * rho / (1 - rho), np.outer(shares, shares) * rho / (1 - rho) ** 2)
    return Result(law, math.nan, own={"mean_waiting_time": wait})
