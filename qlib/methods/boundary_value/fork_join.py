"""Two fork-join servers with general service, as a boundary value problem with a shift."""

from typing import Any

import numpy as np
from scipy import special

from qlib import validate
from qlib.distributions.complement import complement
from qlib.distributions.slope import Slope
from qlib.methods.shared.fork_join_equation import WorkKernel, general_obstacle
from qlib.methods.shared.fork_join_times import TIMES, settle_times
from qlib.models.fork_join import ForkJoin
from qlib.numerics.boundary import Contour, DiskSeries, doublings
from qlib.numerics.boundary.shift import graded, shifted_jump
from qlib.registry import method
from qlib.solution import Result


class ShiftProblem:
    """Two curves of zeros of the kernel, with ``g0(s) / s + g1(t) / t = 0`` at matching points.

    Both terms have a known pole at 0. Taking it out leaves a jump problem.

    Attributes
    ----------
    zeros
        The values of ``s`` and of ``t``; one curve runs up the half-plane and the other down.
    contours
        The two curves, closed by the map ``s / (s + c)``, for a service rate ``c``.
    values
        On each, ``(g(0) - g(s)) / s``.
    """

    def __init__(self, kernel: WorkKernel, count: int) -> None:
        model, idle = kernel.model, kernel.idle
        self._rate = 1 / (kernel.fixed.sum() or min(time.mean() for time in model.service_times))
        # Sharing the real part in this ratio keeps both curves blunt at 0 in heavy traffic.
        shares = idle[::-1] / idle.sum()
        omega, pace = graded(count, min(shares[::-1] * kernel.low), kernel.high)
        self.zeros = kernel.zeros(shares[0], omega)
        times = list(zip(model.service_times, self.zeros, strict=True))
        # Ripples that the nodes cannot resolve would only add noise to the quadrature.
        clear = special.erfc(np.outer(kernel.fixed, pace) * 3 * np.pi / count - 6) / 2
        rest = 1 - clear * [1 - complement(time, z) for time, z in times]
        rates = model.total_rates[:, None] - model.arrival_rate * rest[::-1]
        slopes = 1 - rates * clear * [Slope(time)(z, z) for time, z in times]  # of the kernel
        speeds = 1j * pace * np.array([slopes[1], -slopes[0]]) / (shares @ slopes)
        self.contours = [
            Contour(self._closed(z), speed * self._rate / (z + self._rate) ** 2)
            for z, speed in zip(self.zeros, speeds, strict=True)
        ]
        jump = idle[1] / self.zeros[0] + idle[0] / self.zeros[1]
        first = shifted_jump(self.contours[0], self.contours[1], jump)
        first -= self.contours[0].interpolate(first, 1.0)  # it is 0 at infinity
        self.values, self._idle = (first, jump - first), idle

    def _closed(self, s: np.ndarray) -> np.ndarray:
        return s / (s + self._rate)

    def over_variable(self, i: int, s: np.ndarray) -> np.ndarray:
        """Return ``g(s) / s`` for function ``i``, on or to the right of its curve."""
        return self._idle[1 - i] / s - self.contours[i].interpolate(self.values[i], self._closed(s))


@method(
    "boundary_value",
    ForkJoin,
    rank=38,
    obstacle=general_obstacle,
    scope="two servers, general service; times and marginals",
    gives=TIMES,
)
def boundary_value(model: ForkJoin, *, tol: float = 1e-10, max_nodes: int = 1024) -> Result:
    """Find the joint workloads by Cauchy integrals over a pair of contours of kernel zeros.

    Parameters
    ----------
    model
        Two stable servers, with or without solo jobs.
    tol
        Error allowed, relative to the mean sojourn time. A constant service time makes the
        transforms oscillate, and allows about six digits.
    max_nodes
        The most nodes on each contour.

    Returns
    -------
    Result
        With `ForkJoinDetails`, whose ``problem`` is a `ShiftProblem`. Of the queue lengths, only
        the marginals are given.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.4, after Baccelli and De Klein.
    """
    max_nodes = validate.integer("max_nodes", max_nodes, 16)
    kernel = WorkKernel(model)

    def attempt(size: int) -> tuple[list[DiskSeries], Any]:
        problem, edges = ShiftProblem(kernel, size & -2), []
        for i, sign in enumerate([1, -1]):
            # The zero over an imaginary point lies inside the other contour.
            basis, omega = kernel.basis(i, round(1.5 * size**0.5))
            pair = kernel.zeros(i, sign * omega)
            values = -pair[i] * problem.over_variable(1 - i, pair[1 - i])
            # Errors in the values grow with s, by which they were multiplied.
            weights = kernel.weights(pair[i]) / (1 + abs(omega) / kernel.high) ** 2
            rows = np.column_stack([values, basis.matrix(basis.offsets)]) * weights[:, None]
            rows = np.vstack([rows.real, rows.imag])
            edges.append(basis.series(np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=0)[0]))
        return edges, problem

    return settle_times(kernel, attempt, doublings(32, max_nodes), tol, "max_nodes")
