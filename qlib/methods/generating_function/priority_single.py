"""One server with priorities: any number of classes, and general service times."""

import math
from functools import cache

import numpy as np

from qlib.laws import NotGiven
from qlib.laws.base import require_points
from qlib.laws.inverted import Inverted
from qlib.methods.generating_function.priority_equal import SEVERAL_SERVERS
from qlib.methods.generating_function.priority_transforms import PriorityTransforms
from qlib.models.priority import Priority
from qlib.numerics import EPS
from qlib.numerics.jet import Jet
from qlib.registry import LAW, method
from qlib.solution import Result


def _mean_waits(found: PriorityTransforms) -> np.ndarray:
    """Return Cobham's mean waits, with the interruptions added if there is preemption."""
    rates, (first, second, _), spare = found.rates, found.moments, found.spare
    residual = np.cumsum(rates * np.where(rates > 0, second, 0) / 2)
    if not found.model.preemptive:
        return residual[-1] / (spare[:-1] * spare[1:])
    ahead = np.append(0, np.cumsum(found.model.loads)[:-1])
    return (residual / spare[1:] + first * ahead) / spare[:-1]


def _cov(found: PriorityTransforms) -> np.ndarray:
    """Differentiate the generating function twice at 1."""
    queues = len(found.rates)
    z = Jet.variables(1, queues)
    jet = found.while_serving(*z) + 0 * z[0]
    cov = jet.hessian + np.diag(jet.gradient) - np.outer(jet.gradient, jet.gradient)
    for i in range(queues):
        if found.rates[i] and found.highest_moment(i) < 3:
            cov[i, i] = np.inf
    return cov


class _Law(Inverted):
    """The joint law; one table of probabilities may use ``max_points`` values of the pgf."""

    def __init__(self, found: PriorityTransforms, mean: np.ndarray) -> None:
        cov = cache(lambda: _cov(found))
        super().__init__(found.pgf, mean, cov, lambda *_: None, var=lambda: cov().diagonal())
        self.max_points = 20_000_000 if all(slope.explicit for slope in found.slopes) else 20_000

    def cov(self) -> np.ndarray:
        if not np.isfinite(cov := super().cov()).all():
            raise NotGiven("a variance is infinite")
        return cov

    def _circles(self, sizes: list[int], queues: int) -> tuple[list[int], float]:
        """Use few points on a small circle for a class that is short, so that many classes fit."""
        points = [10 * size - 8 if queues > 2 else 8 * size for size in sizes]
        require_points(math.prod(points), self.max_points)
        return points, 1e-13 if queues > 2 else 1e-15


@method(
    "generating_function",
    Priority,
    rank=20,
    obstacle=lambda model: None if model.servers == 1 else SEVERAL_SERVERS,
    scope="one server",
    gives=LAW | {"waiting_time", "mean_waiting_time"},
)
def single_server(model: Priority, *, tol: float = 1e-10) -> Result:
    """Solve the M/G/1 queue with priorities, class by class, through completion times.

    Parameters
    ----------
    model
        Any stable model with one server.
    tol
        Error allowed, relative to each mean. The means are explicit, so only rounding is left.

    Returns
    -------
    Result
        With `PriorityTransforms`, which also gives completion and sojourn times.

    References
    ----------
    Adan, Boxma and Resing (2001), section 3.3; Boon, Boxma, Kella and Miyazawa (2017), Case 3.
    """
    found = PriorityTransforms(model)
    waits = _mean_waits(found)
    sojourns = waits + found.moments[0]
    mean = found.rates * np.where(found.rates > 0, sojourns, 0)
    advice = "Rounding allows no better."
    if np.isinf(mean).any():
        advice = "A service time has an infinite variance, and so this mean is infinite."
    return Result(
        _Law(found, mean),
        EPS * mean * (8 + model.queues) / found.spare[1:],
        found,
        own={
            "waiting_time": found.waiting_time,
            "mean_waiting_time": waits.copy,
            "mean_sojourn_time": sojourns.copy,
        },
        advice=advice,
    )
