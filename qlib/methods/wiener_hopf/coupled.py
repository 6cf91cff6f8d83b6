"""The workloads of two coupled processors with general service times, by Wiener-Hopf splitting."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from qlib import validate
from qlib.distributions import Deterministic, Distribution, Gamma, PhaseType
from qlib.distributions.atoms import Atoms
from qlib.distributions.complement import complement
from qlib.distributions.slope import Slope
from qlib.laws import Law
from qlib.methods.shared.residuals import AT_ZEROS, allowed_residual, vanishing
from qlib.models.coupled import CoupledQueues
from qlib.numerics import EPS
from qlib.numerics.boundary import doublings, refine, secant
from qlib.registry import method
from qlib.solution import Check, Result

_EXPLICIT = Deterministic | Gamma | PhaseType
_QUADRATURE_COST = 32  # a transform by quadrature gets this many times fewer nodes
_WINDOWS = 2.0 ** -np.arange(25)
_NODES = chebyshev.chebpts1(12)
_TO_END = np.linalg.solve(chebyshev.chebvander(_NODES, 11).T, np.ones(12))  # extrapolates to 1
_CHORDS = np.array([1e-7, 3e-8, 1e-8])  # short enough to give a slope, and long enough to keep it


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
    weights
        Those of the quadrature over the nodes.
    """

    order: tuple[int, int]
    omega: np.ndarray
    zeros: tuple[np.ndarray, np.ndarray]
    jump: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))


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
    # Each window is judged by one four times as wide, which shows even a slow convergence.
    doubt = 10 * abs(slopes[2:] - slopes[:-2]) + 2 * noise[2:]
    best = np.argmin(doubt / np.maximum(abs(slopes[2:]), 1e-300))
    return slopes[best + 2], doubt[best]


class _Rates:
    """The constants of the functional equation.

    Attributes
    ----------
    shared, solo, boost
        The two speeds of each server, and their ratio.
    work, load, second
        The work that arrives in a unit of time, over the shared speed too, and its variance.
    i, j
        The two queues; ``j`` is stable at its shared speed, with ``spare`` speed left over.
    d
        It is 0 if the total speed does not depend on who is busy.
    slack
        Positive in a stable model.
    pace
        About the rate at which each server gets through what remains of a job.
    """

    def __init__(self, model: CoupledQueues) -> None:
        times = model.service_times
        self.shared = np.array(model.speeds([True, True]))
        self.solo = np.add(model.speeds([True, False]), model.speeds([False, True]))
        self.work, self.boost = model.offered, self.solo / self.shared
        self.load = self.work / self.shared
        self.second = np.multiply(model.arrival_rates, [time.moment(2) for time in times])
        self.pace = self.shared * [time.mean() / time.moment(2) for time in times]
        j = int(self.load.argmin())
        i, boost, load = 1 - j, self.boost, self.load
        self.i, self.j, self.spare = i, j, self.shared[j] - self.work[j]
        self.d = boost[i] + boost[j] - boost[i] * boost[j]
        self.slack = boost[i] - load[i] + load[j] * (1 - boost[i])

    def workloads(self, slope: float) -> np.ndarray:
        """Return the mean workloads, given the derivative at 0 of the left part.

        That gives the work at ``j`` while it is alone. The balance of each squared workload and
        of their product gives the rest.
        """
        i, j, spare = self.i, self.j, self.spare
        shared, solo, work, second = self.shared, self.solo, self.work, self.second
        alone_j = self.slack * spare * bool(work[j]) * slope
        both_j = (second[j] / 2 + (work[j] - solo[j]) * alone_j) / spare
        left = [[shared[i] - work[i], solo[i] - work[i]], [spare, -work[j]]]
        right = [second[i] / 2, (work[i] - shared[i]) * both_j + work[i] * alone_j]
        means = np.zeros(2)
        means[i], means[j] = np.linalg.solve(left, right).sum() * bool(work[i]), both_j + alone_j
        return means


def split(model: CoupledQueues, count: int) -> tuple[Splitting, np.ndarray, np.ndarray]:
    """Return the splitting on ``count`` nodes, the mean workloads and their own error."""
    rates = _Rates(model)
    i, j, d, boost, load, pace = rates.i, rates.j, rates.d, rates.boost, rates.load, rates.pace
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
    z = (a_i + a_j) / (boost[j] * (a_i + a_j - rates.solo[i] * s_i))
    jump = -z
    if d:
        logarithm = special.log1p(-d * z)
        jump = (logarithm.real + 1j * np.unwrap(logarithm.imag[::-1])[::-1]) / d

    weights = step * spread * np.cosh(t) * omega
    slope, doubt = _left_slope(omega, weights * jump, widths)
    means = rates.workloads(slope)
    error = abs(rates.workloads(slope + doubt) - means)
    error += 16 * EPS * abs(means) * ((boost[i] + load[i]) / rates.slack + 1 / (1 - load[j]))
    return Splitting((i, j), omega, (s_i, s_j), jump, weights), means, error


def _check_jump(model: CoupledQueues, splitting: Splitting, tol: float) -> Check:
    """Test the functional equation at some nodes, with transforms that are computed afresh.

    Only the difference of the two parts matters to it, so the left one is taken as 0.
    """
    rates = _Rates(model)
    i, j = splitting.order
    pace = rates.pace.min()
    nodes = np.searchsorted(splitting.omega, pace * np.array([0.01, 0.1, 1]))
    s_i, s_j, jump = (values[nodes] for values in (*splitting.zeros, splitting.jump))
    arriving = model.arrival_rates[i] * complement(model.service_times[i], s_i)
    arriving += model.arrival_rates[j] * complement(model.service_times[j], s_j)
    kernel = [rates.shared[i] * s_i, rates.shared[j] * s_j, -arriving]
    alone_i = rates.boost[j] * (special.expm1(rates.d * jump) / rates.d if rates.d else jump)
    right = [rates.solo[i] * s_i * alone_i, -arriving * alone_i, -arriving]
    return vanishing(AT_ZEROS, [*np.hstack([kernel, right])], tol)


def _check_means(
    model: CoupledQueues, splitting: Splitting, means: np.ndarray, tol: float
) -> Check:
    """Test the means against short chords of the left part, which need no extrapolation.

    With heavy tails the chords approach the slope slowly, and their spread allows for that.
    """
    rates, nodes = _Rates(model), 1j * splitting.omega
    w = -_CHORDS[:, None] * rates.pace[rates.j] * (1 - rates.load[rates.j])
    chords = (splitting.jump / ((nodes - w) * (nodes - 2 * w))).real @ splitting.weights / -np.pi
    rough = np.array([rates.workloads(chord) for chord in chords])
    scale = np.where(means, abs(means), 1)
    residual, spread = (abs(rough[-1] - means) / scale).max(), (np.ptp(rough, axis=0) / scale).max()
    return Check("the slope of its transform", residual, allowed_residual(max(tol, spread)))


def _obstacle(model: CoupledQueues) -> str | None:
    if model.queues != 2:
        return "it needs two queues"
    if not all(model.speeds([True, True])):
        return "it needs both servers to work while both queues are busy"
    if not all(math.isfinite(time.moment(2)) for time in model.service_times):
        return "it needs service times with a finite variance, or the mean workload is infinite"
    if any(isinstance(time, Atoms) for time in model.service_times):
        return "its contour integrals do not settle for sizes with several separate values"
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
    checks = [
        _check_jump(model, done.found, tol),
        _check_means(model, done.found, done.values, tol),
    ]
    return Result(Law(), done.error, done.found, own=own, advice=advice, checks=checks)
