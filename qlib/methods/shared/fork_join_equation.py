"""The functional equation for the two workloads of a fork-join queue, and what follows from it.

Let ``v(s, t)`` be their joint transform. Let ``g0(s)`` be that of the work at server 0 on the event
that server 1 is idle, and ``g1(t)`` its mirror image. Then

    (s + t - phi(s, t)) v(s, t) = t g0(s) + s g1(t),

where ``phi`` is the rate of all arrivals times one minus the transform of the work that one brings.
"""

from collections.abc import Callable

import numpy as np

from qlib.distributions import Deterministic
from qlib.distributions.atoms import Atoms
from qlib.distributions.complement import complement
from qlib.distributions.general import Frozen
from qlib.methods.shared.quotient_law import tail_rate
from qlib.models.fork_join import ForkJoin
from qlib.numerics.boundary import DiskBasis, DiskSeries, secant

Edge = Callable[[np.ndarray], np.ndarray]


class WorkKernel:
    """The kernel, its zeros, and the scales on which the boundary functions vary.

    Attributes
    ----------
    idle : numpy.ndarray
        The probability that each server is idle.
    low : numpy.ndarray
        About the rate at which the tail of each workload falls.
    high : float
        About the largest rate within a service time.
    fixed : numpy.ndarray
        Each service time that is constant, and 0 for one that is random.
    """

    def __init__(self, model: ForkJoin) -> None:
        self.model, self.idle = model, 1 - np.array(model.loads)
        self.low = self.idle * [tail_rate([time]) for time in model.service_times]
        self.fixed = np.array(
            [time.mean() * isinstance(time, Deterministic) for time in model.service_times]
        )
        forms = [(time, time.phase_type()) for time in model.service_times]
        # A transform that is not rational is singular at infinity, so look further out.
        self.high = max(-f.generator.min() if f else 30 / time.mean() for time, f in forms)
        self.high = max(self.high, 2 * self.low.max())

    def phi(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the exponent of the work that arrives."""
        model = self.model
        first, second = map(complement, model.service_times, (s, t))
        forked = model.arrival_rate * (first + second - first * second)
        return forked + model.solo_rates[0] * first + model.solo_rates[1] * second

    def zeros(self, share: float, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the zeros ``s = share * d + i omega`` and ``t = (1 - share) * d - i omega``."""

        def pair(d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return share * d + 1j * omega, (1 - share) * d - 1j * omega

        start = np.full(len(omega), self.model.arrival_rate + sum(self.model.solo_rates) + 0j)
        return pair(secant(lambda d: d - self.phi(*pair(d)), start, self.phi(*pair(start))))

    def basis(self, i: int, rounds: int) -> tuple[DiskBasis, np.ndarray]:
        """Return a basis for `edge`, and the imaginary parts of its nodes in the half-plane."""
        basis = DiskBasis((self.high + self.low[i]) / (self.high - self.low[i]), rounds)
        return basis, (-self.high * basis.offsets / (2 + basis.offsets)).imag

    def weights(self, s: np.ndarray) -> np.ndarray:
        """Return weights for a fit; a constant time adds ripples far out that no fit can follow."""
        return (1 + abs(s) * self.fixed.sum()) ** -2.0

    def offsets(self, s: np.ndarray) -> np.ndarray:
        """Map the right half-plane onto the unit disk, and subtract 1."""
        return -2 * s / (self.high + s)

    def edge(self, series: DiskSeries) -> Edge:
        """Return a function on the half-plane, given as one on the disk."""
        return lambda s: series(1 + self.offsets(s))


def two_servers(model: ForkJoin) -> str | None:
    """Return the reason why the equation does not describe a model, or ``None``."""
    return (
        None
        if model.queues == 2 and model.arrival_rate
        else "it needs two servers and jobs that fork"
    )


def general_obstacle(model: ForkJoin) -> str | None:
    """Return the reason why the equation cannot be solved for general times, or ``None``."""
    times = model.service_times
    if (reason := two_servers(model)) is not None:
        return reason
    if any(isinstance(time, Frozen | Atoms) for time in times):
        return "it needs transforms in closed form; try a phase-type or gamma fit"
    if all(isinstance(time, Deterministic) for time in times):
        return "it needs a service time that is random"
    return None
