"""The workloads of two coupled processors with general service times, by Wiener-Hopf splitting."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from qlib import validate
from qlib.distributions import Deterministic, Distribution, Gamma, PhaseType
from qlib.distributions.slope import Slope
from qlib.laws import Law
from qlib.models.coupled import CoupledQueues
from qlib.numerics import EPS
from qlib.numerics.boundary import doublings, refine, secant
from qlib.registry import method
from qlib.solution import Result

_EXPLICIT = Deterministic | Gamma | PhaseType
_QUADRATURE_COST = 32  # a transform by quadrature gets this many times fewer nodes
_WINDOWS = 4.0 ** -np.arange(13)
_NODES = chebyshev.chebpts1(12)
_TO_END = np.linalg.solve(chebyshev.chebvander(_NODES, 11).T, np.ones(12))  # extrapolates to 1


@dataclass(frozen=True)
class Splitting:
    """The function that was split into parts analytic in the right and the left half-plane.

    Attributes
    ----------
    order
        The two queues; the first belongs to the right half-plane.
    omega
        The nodes are ``w = i omega``.
    zeros
        For each queue in that order, its argument in the kernel's zero at each node.
    jump
        The right part minus the left part, at each node.
    """

    order: tuple[int, int]
    omega: np.ndarray
    zeros: tuple[np.ndarray, np.ndarray]
    jump: np.ndarray


def _tail_transform(time: Distribution, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return ``(1 - lst(s)) / s``; without a formula, by a rule that is refined with ``count``."""
    if isinstance(time, _EXPLICIT):
        slope = Slope(time)
        return lambda s: slope(s, 0)
    t, step = np.linspace(-3.2, 4.4, count // 6 + 2, retstep=True)
    below, above = special.expit([np.pi * np.sinh(t), -np.pi * np.sinh(t)])
    times = np.where(t < 0, time.ppf(below), time.isf(above))
    keep = np.isfinite(times)
    times, weights = times[keep], (step * np.pi * np.cosh(t) * below * above)[keep]

    def transform(s: np.ndarray) -> np.ndarray:
        s = np.maximum(s.real, 1e-200) + 1j * s.imag  # an iterate may stray over the axis
        return -special.expm1(-np.outer(s, times)) @ weights / s

    return transform


def _zero(model: CoupledQueues, i: int, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``speed s - a = w`` with ``a = rate (1 - lst(s))``; return ``s`` and ``a``."""
    rate, speed = model.arrival_rates[i], model.speeds([True, True])[i]
    tail = _tail_transform(model.service_times[i], len(w))
    first = (w + rate) / speed
    s = secant(lambda s: s * (speed - rate * tail(s)) - w, first + (rate + abs(w)) / speed, first)
    return s, rate * s * tail(s)


def _left_slope(omega: np.ndarray, weighted: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """Return the derivative at 0 of the left part, and its error.

    Cauchy's integral gives it at ``w < 0``. The jump may be singular at 0, so the derivative is
    extrapolated from each of the windows ``(-width, 0)``, and the steadiest is taken.
    """
    slopes, noise = np.zeros((2, len(widths)))
    for k, width in enumerate(widths):
        w = width * (_NODES[:, None] - 1) / 2
        # This is the real part of -weighted / (i omega - w)**2 / pi.
        terms = (omega**2 - w**2) * weighted.real + 2 * w * omega * weighted.imag
        terms /= np.pi * (omega**2 + w**2) ** 2
        slopes[k] = _TO_END @ terms.sum(axis=1)
        noise[k] = EPS * abs(_TO_END) @ np.linalg.norm(terms, axis=1)
    doubt = 10 * abs(np.diff(slopes)) + 2 * noise[1:]
    best = np.argmin(doubt / np.maximum(abs(slopes[1:]), 1e-300))
    return slopes[best + 1], doubt[best]


def split(model: CoupledQueues, count: int) -> tuple[Splitting, np.ndarray, np.ndarray]:
    """Return the splitting on ``count`` nodes, the mean workloads and their own error."""
    shared = np.array(model.speeds([True, True]))
    solo = np.add(model.speeds([True, False]), model.speeds([False, True]))
    work, boost = model.offered, solo / shared
    load = work / shared
    second = np.multiply(model.arrival_rates, [time.moment(2) for time in model.service_times])
    j = int(load.argmin())  # this queue is stable at its shared speed
    i, spare = 1 - j, shared[j] - work[j]
    d = boost[i] + boost[j] - boost[i] * boost[j]
    slack = boost[i] - load[i] + load[j] * (1 - boost[i])

    pace = shared * [time.mean() / time.moment(2) for time in model.service_times]
    widths = pace[j] * (1 - load[j]) * _WINDOWS
    top = max(*pace, *model.arrival_rates) * 1e7
    # The nodes are even in log(omega), except that the transform of a fixed time oscillates for
    # ever, and needs them closest where they would lose track of it.
    fixed = any(isinstance(time, Deterministic) for time in model.service_times)
    middle, spread = 1e3 * pace.max(), 2 if fixed else 100
    ends = np.arcsinh(np.log([widths[-1] * 1e-15 / middle, top / middle]) / spread)
    t, step = np.linspace(ends[0], ends[1], count, retstep=True)
    omega = middle * np.exp(spread * np.sinh(t))
    (s_i, a_i), (s_j, a_j) = _zero(model, i, 1j * omega), _zero(model, j, -1j * omega)
    z = (a_i + a_j) / (boost[j] * (a_i + a_j - solo[i] * s_i))
    jump = -z
    if d:
        logarithm = special.log1p(-d * z)
        jump = (logarithm.real + 1j * np.unwrap(logarithm.imag[::-1])[::-1]) / d

    slope, doubt = _left_slope(omega, step * spread * np.cosh(t) * omega * jump, widths)

    def workloads(alone_j: float) -> np.ndarray:
        """Use the balance of each squared workload and of their product."""
        both_j = (second[j] / 2 + (work[j] - solo[j]) * alone_j) / spare
        left = [[shared[i] - work[i], solo[i] - work[i]], [spare, -work[j]]]
        right = [second[i] / 2, (work[i] - shared[i]) * both_j + work[i] * alone_j]
        return np.array([np.linalg.solve(left, right).sum() * bool(work[i]), both_j + alone_j])[
            [i, j]
        ]

    factor = slack * spare * bool(work[j])
    means = workloads(factor * slope)
    error = abs(workloads(factor * (slope + doubt)) - means)
    error += 16 * EPS * abs(means) * ((boost[i] + load[i]) / slack + 1 / (1 - load[j]))
    return Splitting((i, j), omega, (s_i, s_j), jump), means, error


def _obstacle(model: CoupledQueues) -> str | None:
    if model.queues != 2:
        return "it needs two queues"
    if not all(model.speeds([True, True])):
        return "it needs both servers to work while both queues are busy"
    if not all(math.isfinite(time.moment(2)) for time in model.service_times):
        return "it needs service times with a finite variance, or the mean workload is infinite"
    return None


# It ranks after truncation, which also gives the queue lengths.
@method(
    "wiener_hopf",
    CoupledQueues,
    rank=75,
    obstacle=_obstacle,
    scope="two queues; mean workloads only",
    gives={"mean_workload"},
)
def wiener_hopf(model: CoupledQueues, *, tol: float = 1e-10, max_nodes: int = 65_536) -> Result:
    """Find the mean workloads of two coupled processors with any service times.

    The kernel is a sum of one term for each queue. Setting them to ``w`` and ``-w`` makes one
    boundary function analytic in the right half-plane of ``w`` and the other in the left. On the
    imaginary axis the functional equation gives the difference of their logarithms, and a Cauchy
    integral separates the two.

    Parameters
    ----------
    model
        Two stable queues.
    tol
        Error allowed, relative to each mean workload.
    max_nodes
        The most nodes on the axis. With a distribution from ``scipy.stats``, whose transform
        needs quadrature, each node counts 32 times.

    Returns
    -------
    Result
        With a `Splitting`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 3.5, after Cohen and Boxma.
    """
    most = validate.integer("max_nodes", max_nodes, 1024)
    if not all(isinstance(time, _EXPLICIT) for time in model.service_times):
        most //= _QUADRATURE_COST
    done = refine(lambda count: split(model, count), doublings(512, most), tol)
    advice = "Raise max_nodes." if done.exhausted else "Rounding allows no better."
    own = {"mean_workload": done.values.copy}
    return Result(Law(), done.error, done.found, own=own, advice=advice)
