"""Bounds for the sojourn time of a fork-join job, with any number of parts.

Each queue on its own is an M/G/1 queue, so the mean queue lengths here are exact.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize

from qlib.distributions.general import Frozen
from qlib.laws import Moments
from qlib.methods.shared.residuals import allowed_residual
from qlib.models.fork_join import ForkJoin
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Check, Result

_QUADRATURE = 1.5e-8  # the accuracy that SciPy's quad aims for, by which the bounds are widened


class SojournBounds(NamedTuple):
    """A lower and an upper bound on the mean sojourn time of a whole job."""

    lower: float
    upper: float

    @property
    def bounds(self) -> str:
        """The name of what is bounded, for a summary."""
        return "mean sojourn time"


def _area(beyond: Callable[[float], float], marks: Iterable[float], scale: float) -> SojournBounds:
    """Bound the integral over all times of a survival function, cutting it at some marks."""
    cuts = sorted({0.0, *(mark / scale for mark in marks), math.inf})
    pieces = zip(cuts, cuts[1:], strict=False)
    found = [integrate.quad(lambda u: beyond(scale * u), a, b, limit=200) for a, b in pieces]
    area, error = scale * np.sum(found, axis=0)
    return SojournBounds(area - error, area + error)


def _largest_exponential(means: np.ndarray) -> SojournBounds:
    """Bound the mean of the largest of independent exponential times."""
    marks = 30 * np.unique(10 ** np.floor(np.log10(means)))
    return _area(lambda t: 1 - np.prod(-np.expm1(-t / means)), marks, means.max())


def _lower(model: ForkJoin) -> float:
    """Replace each wait by its mean, or each interarrival time: a maximum is convex."""
    waits, means = model.separate_waits, model.service_moments(1)
    parts = Counter(zip(waits.tolist(), model.service_times, strict=True))

    def beyond(t: float) -> float:
        return 1 - math.prod(
            float(time.cdf(t - wait)) ** count if t > wait else 0.0
            for (wait, time), count in parts.items()
        )

    marks = [wait + k * time.mean() for wait, time in parts for k in (0, 1, 30)]
    lower = _area(beyond, marks, means.max()).lower
    if model.exponential and model.arrival_rate and not any(model.solo_rates):
        # The sojourn time in a D/M/1 queue is exponential, with this share of the service rate.
        shares = [
            optimize.brentq(lambda x, r=rho: 1 + math.expm1(-x / r) / x, 1 - rho, 1, xtol=1e-300)
            if rho > 0.02
            else 1.0
            for rho in model.loads
        ]
        lower = max(lower, _largest_exponential(means / shares).lower)
    return lower


def _upper(model: ForkJoin) -> float:
    """Treat exponential queues as independent. For others, use two moments of each sojourn."""
    waits, first = model.separate_waits, model.service_moments(1)
    means = waits + first
    if model.exponential:
        return _largest_exponential(means).upper
    third = model.total_rates * model.service_moments(3) / (3 * (1 - np.array(model.loads)))
    spreads = np.sqrt(waits**2 + third + np.maximum(model.service_moments(2) - first**2, 0))

    def bound(level: float) -> float:  # the largest is at most a level plus all that exceeds it
        return level + (means - level + np.hypot(spreads, means - level)).sum() / 2

    top = means.max() + math.sqrt(model.queues) * spreads.max()
    best = optimize.minimize_scalar(lambda u: bound(top * u), bounds=(0, 1), method="bounded")
    return float(min(best.fun, bound(top), means.sum()))


def _check(model: ForkJoin, bounds: SojournBounds) -> Check:
    """Test that the bounds are in order, between the time of the slowest part and that of all."""
    parts = model.separate_waits + model.service_moments()
    rising = np.array([parts.max(), *bounds, parts.sum()])
    fall = float(np.max(-np.diff(rising), initial=0) / parts.max())
    return Check("the order of the bounds", fall, allowed_residual(_QUADRATURE))


def _heavy_tailed(model: ForkJoin) -> str | None:
    for time in set(model.service_times):
        if isinstance(time, Frozen) and not np.isfinite(time.frozen.stats("s")):
            return "it needs service times with finite third moments"
    return None


@method(
    "sojourn_bounds",
    ForkJoin,
    kind="bounds",
    rank=85,
    obstacle=_heavy_tailed,
    scope="finite third moments",
    gives={"mean", "mean_sojourn_time"},
)
def sojourn_bounds(model: ForkJoin) -> Result:
    """Bound the mean sojourn time of a whole job.

    Returns
    -------
    Result
        Its ``details`` are the `SojournBounds`, and ``mean_sojourn_time()`` is their midpoint.
        ``bounds`` and ``error`` refer to the mean queue lengths, which are exact.

    References
    ----------
    Derived in the book's chapter on asymptotics. Adan, Boxma and Resing (2001), section 2.4,
    list the literature on such bounds.
    """
    found, lengths = (
        SojournBounds(float(_lower(model)), float(_upper(model))),
        model.separate_lengths,
    )
    error = 8 * EPS * lengths / (1 - np.array(model.loads))
    own = {"mean_sojourn_time": lambda: np.array([sum(found) / 2])}
    errors = {"mean_sojourn_time": lambda: abs(found.upper - found.lower) / sum(found)}
    total = float((lengths - error).sum()), float((lengths + error).sum())
    checks = [_check(model, found)]
    return Result(Moments(lengths), error, found, total, own, checks=checks, errors=errors)
