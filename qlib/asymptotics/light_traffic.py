"""The MacLaurin series, in the load, for the moments of the wait in a GI/G/1 queue."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import integrate

from qlib import validate
from qlib.distributions import Distribution, Gamma, as_distribution
from qlib.errors import UnstableError, warn_accuracy
from qlib.numerics.epsilon import limit


@dataclass(frozen=True)
class MaclaurinSeries:
    """A moment of the waiting time, in units of the mean interarrival time, as a power series.

    Attributes
    ----------
    coefficients
        Entry ``m`` multiplies ``load**m``, as the service times are scaled.
    load
        The load of the queue as it was given.
    unit
        The mean interarrival time, to the power of the moment.
    """

    coefficients: np.ndarray
    load: float
    unit: float

    kind: ClassVar[str] = "approximation"

    def _terms(self, load: float | None) -> np.ndarray:
        load = self.load if load is None else validate.number("load", load)
        if load >= 1:
            raise UnstableError(f"the load must be below 1, and it is {load:.12g}")
        return self.unit * self.coefficients * load ** np.arange(len(self.coefficients))

    def partial_sums(self, load: float | None = None) -> np.ndarray:
        """Return the sums up to each power, by default at the queue's own load."""
        return np.cumsum(self._terms(load))

    def value(self, load: float | None = None, tol: float = 1e-6) -> float:
        """Return the moment, summed by the epsilon algorithm, which may work beyond the radius.

        An `AccuracyWarning` reports a sum that has not settled to within the relative ``tol``.
        """
        tol = validate.number("tol", tol, positive=True)
        terms = np.trim_zeros(self._terms(load), "f")
        value, error = map(float, limit(terms)) if len(terms) else (0.0, 0.0)
        if not error <= tol * value:
            warn_accuracy(
                f"the series has not settled at this load: it gives {value:.6g} with an error of "
                f"perhaps {error:.1e}. More terms may help"
            )
        return value


def _scaled_moments(time: Distribution, size: int) -> np.ndarray:
    """Return ``E[B**k] / k!`` for ``k`` below ``size``, with ``B`` scaled to mean 1."""
    k, mean = np.arange(1, size), time.mean()
    if isinstance(time, Gamma):
        return np.append(1, np.cumprod((1 + (k - 1) / time.shape) / k))
    if (form := time.phase_type()) is not None:
        step = np.linalg.inv(-form.generator * mean)
        rows = itertools.accumulate(k, lambda row, _: row @ step, initial=form.initial)
        return np.array([row.sum() for row in rows])
    if math.isinf(time.ppf(1)):
        raise ValueError(f"service_time must be phase-type, gamma or bounded, not {time!r}")
    top = float(time.ppf(1))
    powers = integrate.quad_vec(lambda u: (time.ppf(u) / top) ** k, 0, 1, epsrel=1e-13)[0]
    return np.append(1, powers * np.cumprod(top / mean / k))


def maclaurin_series(
    *, interarrival_time: Any, service_time: Any, moment: int = 1, terms: int = 40
) -> MaclaurinSeries:
    """Expand a moment of the steady-state wait by Lindley's recursion.

    Parameters
    ----------
    interarrival_time
        A phase-type distribution, so that its density is the sum of its own MacLaurin series.
    service_time
        Phase-type, gamma or bounded, so that its moments do not grow too fast.
    moment
        Which moment of the wait.
    terms
        How many coefficients to find after the zeros at the start; from 12 to 100.

    References
    ----------
    The approach is credited to Gong and Hu by Adan, Boxma and Resing (2001), Remark 2.2. The
    recursion is derived in the book's chapter on asymptotics.

    Examples
    --------
    >>> from qlib import Exponential
    >>> series = maclaurin_series(
    ...     interarrival_time=Exponential(mean=1), service_time=Exponential(mean=0.5)
    ... )
    >>> series.coefficients[:5].round(9), round(series.value(), 9)
    (array([0., 0., 1., 1., 1.]), 0.5)
    """
    gap = as_distribution("interarrival_time", interarrival_time)
    service = as_distribution("service_time", service_time)
    moment, terms = (
        validate.integer("moment", moment, 1, 20),
        validate.integer("terms", terms, 12, 100),
    )
    if (form := gap.phase_type()) is None:
        raise ValueError(f"interarrival_time must be of phase type, and {gap!r} is not")
    overflow = ValueError(
        f"the coefficients overflow: lower terms from {terms}, or use fewer phases"
    )
    row = form.initial
    slopes: list[float] = []  # the derivatives at 0 of the density, scaled to mean 1
    while len(np.trim_zeros(slopes, "f")) < terms and abs(row).max() < 1e280:
        slopes.append(row @ (form.exits * gap.mean()))
        row = row @ (form.generator * gap.mean())
    if len(np.trim_zeros(slopes, "f")) < terms:
        raise overflow
    size = len(slopes) + moment + 1
    scaled = _scaled_moments(service, size)
    # Entry [k, m] is the coefficient of load**m in E[W**k] / k!, or in E[(W + B)**k] / k!.
    wait, sojourn = np.zeros((2, size, size))
    wait[0, 0] = 1
    with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
        for m in range(1, size):
            for k in range(m, 0, -1):
                count = min(m - k, len(slopes))
                wait[k, m] = np.dot(slopes[:count], sojourn[k + 1 : k + 1 + count, m])
                i = np.arange(k + 1)
                sojourn[k, m] = scaled[i] @ wait[k - i, m - i]
    if not np.isfinite(wait[moment]).all():
        raise overflow
    coefficients = wait[moment] * math.factorial(moment)
    return MaclaurinSeries(coefficients, service.mean() / gap.mean(), gap.mean() ** moment)
