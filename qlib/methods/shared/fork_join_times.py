"""From the two boundary functions of a fork-join queue to the times that a job spends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlib.distributions.complement import complement, elapsed
from qlib.distributions.maximum import Maximum
from qlib.laws import Discrete, Moments, NotGiven
from qlib.methods.shared.fork_join_equation import Edge, WorkKernel
from qlib.methods.shared.quotient_law import ExpandedLaw
from qlib.methods.shared.residuals import AT_ZEROS, vanishing
from qlib.models.fork_join import ForkJoin
from qlib.numerics import EPS
from qlib.numerics.boundary import DiskSeries, refine
from qlib.numerics.contour import quotient
from qlib.solution import Check, Result

#: What the methods for general service times give.
TIMES = frozenset(
    {"mean", "marginal", "mean_sojourn_time", "mean_waiting_time", "sojourn_time", "waiting_time"}
)

_PROBES = 6
_PROBE_SHARE = 0.37  # picks a curve of the kernel's zeros that no method uses


class Workloads:
    """The joint transform of the two workloads, and the times that a job spends.

    An arrival sees the steady state. It waits for the larger workload, and stays for the larger
    of the two workloads with its own parts added.

    Attributes
    ----------
    edges
        The functions ``g0`` and ``g1``.
    means : numpy.ndarray
        The mean workloads.
    """

    def __init__(self, kernel: WorkKernel, edges: Sequence[Edge], step: float = 0.05) -> None:
        self.kernel, self.edges, self._step = kernel, edges, step
        model = kernel.model
        self.means = (
            model.total_rates * [t.moment(2) / 2 for t in model.service_times] / kernel.idle
        )

    def _parts(self, s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
        first, second, phi = t * self.edges[0](s), s * self.edges[1](t), self.kernel.phi(s, t)
        return first + second, 20 * (abs(first) + abs(second)), s + t - phi, abs(s + t) + abs(phi)

    def lst(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return ``v(s, t)``, away from the zeros of the kernel."""
        top, _, bottom, _ = self._parts(s, t)
        return top / bottom

    def _services(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        first, second = map(complement, self.kernel.model.service_times, (s, t))
        return (1 - first) * (1 - second)

    def _mean_larger(self, total: float, added: Callable[..., Any]) -> float:
        """Return half of ``total`` plus half the mean distance between two times.

        The times are the workloads plus a pair with the transform ``added``. The distance is an
        integral of the characteristic function of their difference.
        """
        kernel, h = self.kernel, self._step
        scale = kernel.low.min() * math.sqrt(max(1, 0.15 / h))
        place = np.arange(h / 2, 36 + math.log(kernel.high / scale), h)
        omega = scale * np.sinh(place)
        s = 1j * omega[omega < 1e5 * kernel.high]
        values = (quotient(self._parts, (s, -s), list(kernel.low / 2)) * added(s, -s)).real
        values = np.pad(values, (0, len(omega) - len(s)), "edge")
        return float(total / 2 + (1 - values) / omega**2 @ np.cosh(place) * scale * h / np.pi)

    @cached_property
    def sojourn(self) -> Maximum:
        """The time from a job's arrival until its last part is done."""
        total = self.means.sum() + sum(time.mean() for time in self.kernel.model.service_times)
        mean = self._mean_larger(total, self._services)
        return Maximum(lambda s, t: self.lst(s, t) * self._services(s, t), 0.0, mean)

    @cached_property
    def wait(self) -> Maximum:
        """The time from a job's arrival until its last part starts."""
        if self.kernel.fixed.any():
            raise NotGiven("with a constant service time its transform is not resolved")
        empty = float(self.edges[0](np.array(1e15 * self.kernel.high + 0j)).real)
        return Maximum(self.lst, empty, self._mean_larger(self.means.sum(), lambda s, t: 1))

    def checks(self, tol: float) -> list[Check]:
        """Test the right side at zeros of the kernel, and the scale, which those leave free."""
        kernel, (g0, g1) = self.kernel, self.edges
        slowest = max(time.mean() for time in kernel.model.service_times)
        omega = np.geomspace(kernel.low.min() / 3, 1 / slowest, _PROBES)
        s, t = kernel.zeros(_PROBE_SHARE, omega)
        idle = [g1(np.zeros(())), g0(np.zeros(()))]
        return [
            vanishing(AT_ZEROS, [t * g0(s), s * g1(t)], tol),
            vanishing("the idle time of each server", [idle, -kernel.idle], tol),
        ]

    def own(self) -> dict[str, Callable[..., Any]]:
        """Return the members of `Solution` that these times give."""
        return {
            "mean_sojourn_time": lambda: np.array([self.sojourn.mean()]),
            "mean_waiting_time": lambda: np.array([self.wait.mean()]),
            "sojourn_time": lambda i: self.sojourn,
            "waiting_time": lambda i: self.wait,
        }


@dataclass(frozen=True)
class ForkJoinDetails:
    """What a method for two servers found.

    Attributes
    ----------
    workloads
        Their joint transform and its boundary functions.
    problem
        The method's own object.
    sizes, history
        The size of each attempt, and what it gave: the mean queue lengths for exponential
        service, and otherwise the mean sojourn time.
    """

    workloads: Workloads
    problem: Any
    sizes: np.ndarray
    history: np.ndarray

    def sojourn_time(self) -> Maximum:
        """Return the distribution of the time from a job's arrival until its last part is done."""
        return self.workloads.sojourn


def with_times(model: ForkJoin, result: Result, axes: Sequence[Edge], problem: Any) -> Result:
    """Add a job's times to the queue lengths of exponential servers.

    ``axes`` are ``f(x, 0)`` and ``f(0, y)``. Each job present is one exponential stage of work.
    """

    def edge(i: int) -> Edge:
        return lambda s: axes[i](1 / (1 + s * model.service_times[i].mean()))

    work = Workloads(WorkKernel(model), [edge(0), edge(1)])
    details = ForkJoinDetails(work, problem, result.details.sizes, result.details.means)
    return replace(result, details=details, own=work.own())


class _Marginals(Moments):
    """Each queue on its own, which is what the equation says when one variable is 0."""

    def __init__(self, work: Workloads) -> None:
        self._model = model = work.kernel.model
        super().__init__(model.total_rates * work.means + model.loads)

    def marginal(self, i: int) -> Discrete:
        model = self._model
        rate, time = model.total_rates[i], model.service_times[i]

        def pgf(*x: np.ndarray) -> np.ndarray:
            z = rate * (1 - x[i])
            return (1 - model.loads[i]) * (1 - complement(time, z)) / (1 - rate * elapsed(time, z))

        return ExpandedLaw(pgf, lambda degree: self.mean(), [], 0.0).marginal(i)


def settle_times(
    kernel: WorkKernel,
    attempt: Callable[[int], tuple[Sequence[DiskSeries], Any]],
    sizes: list[int],
    tol: float,
    limit: str,
) -> Result:
    """Refine the boundary functions until the mean sojourn time settles.

    ``attempt`` returns them with its own object. The mean queue lengths need
    no iteration, so their `error` is made to carry the relative error of the sojourn time.
    """
    steps = iter(0.1 / 2.0 ** np.arange(64))

    def measured(size: int) -> tuple[tuple[Workloads, Any], list[float], float]:
        series, problem = attempt(size)
        work = Workloads(kernel, [kernel.edge(g) for g in series], max(next(steps), 0.002))
        mean = work.sojourn.mean()
        return (work, problem), [mean], 50 * EPS * (size + 1 / kernel.idle.min()) * abs(mean)

    done = refine(measured, sizes, tol)
    work, problem = done.found
    law, relative = _Marginals(work), float(done.error[0] / abs(done.values[0]))
    advice = f"That is the relative error of the mean sojourn time, {relative:.0e}. "
    advice += f"Raise {limit} or tol." if done.exhausted else "Rounding allows no better."
    details = ForkJoinDetails(work, problem, done.sizes, done.history[:, 0])
    error = law.mean() * (relative if relative < 0.01 else np.inf)
    return Result(law, error, details, own=work.own(), advice=advice, checks=work.checks(tol))
