"""A limit, an approximation and a pair of bounds for the shortest queue."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from qlib.errors import MethodError
from qlib.laws import Moments, NotGiven
from qlib.models.shortest_queue import ShortestQueue
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Result

_LONGEST = 60  # beyond this, a variable of the linear program can improve neither optimum
_SOLVER_SLACK = 1e-6  # the share of the optimum that covers the tolerances of `linprog`


def _unequal(model: ShortestQueue) -> str | None:
    return None if model.symmetric else "it needs equal service rates"


@method("heavy_traffic", ShortestQueue, kind="approximation", rank=92, gives={"mean", "cov"})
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


@method(
    "nelson_philips",
    ShortestQueue,
    kind="approximation",
    rank=90,
    obstacle=_unequal,
    scope="equal service rates",
    gives={"mean", "mean_waiting_time"},
)
def nelson_philips(model: ShortestQueue) -> Result:
    """Assume that the queues differ by at most one, and that their total is that of M/M/c.

    An arrival that finds ``n`` jobs then waits for ``n // c`` services. This is the idea of
    Nelson and Philips, without the corrections that they fitted to simulations.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.3, state the assumption. The formula is derived in
    the book's chapter on asymptotics.
    """
    rho, servers, blocked = model.load, model.queues, 1.0
    for k in range(1, servers + 1):  # Erlang's loss formula
        blocked = servers * rho * blocked / (k + servers * rho * blocked)
    services = blocked / (1 - rho + rho * blocked) / (1 - rho**servers)
    wait = services / model.service_rates[0]
    own = {"mean_waiting_time": lambda: np.array([wait])}
    return Result(Moments([rho * (1 + services)] * servers), math.nan, own=own)


@dataclass(frozen=True)
class HalfinDetails:
    """The two optimal solutions of the linear program.

    Attributes
    ----------
    lower, upper
        Entry ``n`` is the probability that one queue is empty while the other holds ``n`` jobs.
    """

    lower: np.ndarray
    upper: np.ndarray


def _extreme(rho: float, sign: int) -> np.ndarray:
    """Return the probabilities ``q[n]`` on the axes that minimise ``sign`` times the mean."""
    n, a = np.arange(2, _LONGEST + 1), 1 + 2 * rho
    # With q[0] and q[1] eliminated, the unknowns q[2:] / unit satisfy: q[0] >= 0; the balance
    # of the difference between the queues; and the balance of the states with two jobs.
    unit, budget = rho**3 * (1 - rho), 8 / (a * (1 + rho) * (1 - rho))
    cost = np.expm1(n * np.log1p(2 * rho)) / rho - 2 * rho / (1 + rho)
    below = np.array([np.full(len(n), rho**3 / 2), cost / budget])
    equal = 2 * rho**3 + (1 + rho) * ((2 + 3 * rho) * (n == 2) - (n == 3))
    scale = 1 / np.maximum(below.max(axis=0), abs(equal) / 4)
    found = optimize.linprog(
        sign * (n - rho / (1 + rho)) * scale, below * scale, [1, 1], [equal * scale], [4]
    )
    if not found.success:
        raise MethodError(f"the linear program failed: {found.message}")
    q = found.x * scale * unit
    empty = (1 - rho - q.sum() / 2) / (1 + rho)
    return np.concatenate([[empty, 2 * rho * empty], q])


@method(
    "halfin_bounds",
    ShortestQueue,
    kind="bounds",
    rank=85,
    obstacle=lambda model: _unequal(model) if model.queues == 2 else "it needs two queues",
    scope="two queues with equal service rates",
    gives={"mean"},
)
def halfin_bounds(model: ShortestQueue) -> Result:
    """Bound the mean total by linear programming over the probabilities on the axes.

    The ratio of the bounds tends to 1 in light and in heavy traffic.

    References
    ----------
    The approach is credited to Halfin by Adan, Boxma and Resing (2001), section 2.3. The
    constraints are derived in the book's chapter on asymptotics.
    """
    rho = model.load
    pooled = 2 * rho / ((1 - rho) * (1 + rho))  # the M/M/2 queue
    optima = [_extreme(rho, sign) if rho > 1e-20 else np.array([1, 2 * rho]) for sign in (1, -1)]
    low, high = (
        float(q[2:] @ (np.arange(2, len(q)) - rho / (1 + rho))) / (2 * (1 - rho)) for q in optima
    )
    rounding = 4 * EPS * pooled / (1 - rho)
    low = pooled + low * (1 - _SOLVER_SLACK) - rounding
    high = pooled + high * (1 + _SOLVER_SLACK) + rounding
    law = Moments([(low + high) / 4] * 2)
    return Result(law, (high - low) / 4, HalfinDetails(*optima), (low, high))
