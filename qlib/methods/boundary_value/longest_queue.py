"""Priority for the longer of two queues, as a Riemann problem for each value of ``t = x y``.

Let ``P0(x, y)`` count, by the lengths, the services that start at queue 0 in a unit of time, and
``P1`` those at queue 1. With ``z`` the sum of ``rate * (1 - x)`` over both queues,

    (1 - B0(z) / x) P0 + (1 - B1(z) / y) P1 = -(1 - load) z.

Queue 0 is chosen only if it is not the shorter, so ``P0`` is a power series in ``t`` and ``x``,
and ``P1`` one in ``t`` and ``y``. For a fixed ``t``, one is analytic inside the unit circle of
``x`` and the other outside it.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from qlib import validate
from qlib.distributions.complement import complement
from qlib.distributions.general import Frozen
from qlib.methods.boundary_value.longest_queue_law import Starts, longest_law
from qlib.methods.shared.quotient_law import ExpandedLaw, settle, tail_rate
from qlib.models.longest_queue import LongestQueue
from qlib.numerics import EPS
from qlib.numerics.boundary import Contour, DiskBasis, angles, doublings, riemann, secant
from qlib.registry import method
from qlib.solution import Result


class _UnitCircle(Contour):
    """The unit circle, on which a Cauchy integral keeps half of a Fourier series."""

    def __init__(self, count: int) -> None:
        nodes = np.exp(1j * angles(count))
        super().__init__(nodes, 1j * nodes)

    def cauchy(self, density: Any) -> np.ndarray:
        modes = np.fft.fft(density, axis=0)
        return np.fft.ifft(modes[: len(modes) // 2], len(modes), axis=0)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the first Taylor coefficients of columns of values, half as many as nodes."""
        k = np.arange(len(values) // 2)
        return np.fft.fft(values, axis=0, norm="forward")[k] / self.nodes[0] ** k[:, None]


def near_zeros(model: LongestQueue, i: int, offsets: np.ndarray) -> np.ndarray:
    """Return ``x - 1`` where ``x = B(z)`` for queue ``i``, at each ``t = 1 + offsets``.

    This zero lies just inside the unit circle, and would slow the quadrature if it were left in.
    Where it has moved far from the circle, ``x = 0`` takes its place.
    """
    own, other, time = model.arrival_rates[i], model.arrival_rates[1 - i], model.service_times[i]

    def excess(u: np.ndarray) -> np.ndarray:
        return u + complement(time, -own * u - other * (offsets - u) / (1 + u))

    pull = other * time.mean()
    guess = np.expm1(pull / (1 - own * time.mean() + pull) * special.log1p(offsets))
    with np.errstate(all="ignore"):  # a search that strays is caught by its residual
        u = secant(excess, guess, guess - 0.01 * abs(guess) * (1 + guess), 40)
        found = (abs(excess(u)) < 1e-9 * abs(u)) & (abs(abs(1 + u) - 0.6) < 0.4 + 1e-12)
    return np.where(found, u, -1)


def solve_slice(model: LongestQueue, count: int, offset: complex, zeros: np.ndarray) -> np.ndarray:
    """Return the coefficients of ``P0`` in powers of ``x``, and of ``P1`` in powers of ``y``.

    Here ``t = 1 + offset``, and ``zeros`` holds the two values of `near_zeros`.
    """
    rates, times, circle, t = (
        model.arrival_rates,
        model.service_times,
        _UnitCircle(count),
        1 + offset,
    )
    x, y, k = circle.nodes, t / circle.nodes, np.arange(count // 2)
    z = rates[0] * (1 - x) + rates[1] * (1 - y)
    first, second = (
        (v - 1 + complement(time, z)) / (v * (v - 1 - zero))
        for v, time, zero in zip((x, y), times, zeros, strict=True)
    )
    # The unknowns are P0 and P1 times the factors just divided out, which raises the index to 2.
    found = riemann(circle, -second / first, -(1 - model.load) * z / first)
    inner, outer = (
        factor[:, None] * np.column_stack([integral, np.vander(x, found.index + 1)])
        for factor, integral in zip(found.canonical, found.integral, strict=True)
    )
    series = [circle.coefficients(inner), circle.coefficients(outer[::-1]) / t ** k[:, None]]
    for table, zero in zip(series, zeros, strict=True):  # divide; the remainder comes first
        for step in 2 ** np.arange(count.bit_length()):
            table[:-step] += (1 + zero) ** step * table[step:]
    shares = model.shares((1, 1))
    ties = shares.get(1, 0) * series[0][1] - shares.get(0, 0) * series[1][1]
    rows = np.array([series[0][0], series[1][0], ties])
    i = int(np.argmax(rates))
    if abs(1 + (w := zeros[1 - i])) ** count > 0.1:
        # Near t = 1 the remainders are almost one condition. The equation itself gives a second.
        u = (offset - w) / (1 + w)
        at = np.array([-rates[i] * u - rates[1 - i] * w])
        rows[1 - i] = (1 + u) ** k[:-1] @ series[i][1:]
        rows[1 - i, :1] += (1 - model.load) * at * (1 + u) / (u + complement(times[i], at))
    constants = np.append(1, np.linalg.lstsq(rows[:, 1:], -rows[:, 0], rcond=0)[0])
    return np.array(series)[:, 1:] @ constants


def solve_slices(
    model: LongestQueue, basis: DiskBasis, sizes: list[int]
) -> tuple[np.ndarray, float]:
    """Solve at each node of the basis, with the first of ``sizes`` at which the series die out.

    Returns the coefficients by queue, node and power, and the size of the last ones.
    """
    zeros = np.column_stack([near_zeros(model, i, basis.offsets) for i in (0, 1)])
    rates, slices, lost, level = model.arrival_rates, [], 0.0, 0
    noise = 8 * EPS * sum(rates)
    for offset, pair in zip(basis.offsets, zeros, strict=True):
        while True:
            series = solve_slice(model, sizes[level], offset, pair)
            later = np.maximum.accumulate(abs(series[:, ::-1]), axis=1)[:, ::-1]
            half, tail = later[:, [3 * sizes[level] // 16, 3 * sizes[level] // 8]].max(axis=0)
            if tail < noise or half < 1e3 * noise:
                break
            if level == len(sizes) - 1:
                lost = max(lost, tail * sizes[level] / min(rates))
                break
            level += 1
        level -= bool(level and half < noise)
        lost = max(lost, tail / min(rates))
        # Entries that are rounding noise would be weighted with their powers in the moments.
        slices.append(np.where(later > 1.5 * later[:, [3 * later.shape[1] // 4]], series, 0))
    width = 3 + max(np.flatnonzero(series.any(axis=0))[-1] for series in slices)
    padded = [np.pad(series, [(0, 0), (0, width)])[:, :width] for series in slices]
    return np.swapaxes(padded, 0, 1), lost


def _obstacle(model: LongestQueue) -> str | None:
    if model.preemptive or model.queues != 2 or not all(model.arrival_rates):
        return "it needs two queues, both with arrivals, and no preemption"
    for time in model.service_times:
        if isinstance(time, Frozen) and time.frozen.support()[1] == math.inf:
            return f"it needs transforms that converge left of 0, which that of {time} may not"
    return None


@method(
    "boundary_value", LongestQueue, rank=36, obstacle=_obstacle, scope="two queues, no preemption"
)
def boundary_value(model: LongestQueue, *, tol: float = 1e-10, max_nodes: int = 8192) -> Result:
    """Solve two queues with non-preemptive priority for the longer, and any service times.

    A Riemann problem is solved for each of some values of ``t`` on the unit circle. Its free
    constants are fixed by two zeros of its coefficient and by the rule for ties.

    Parameters
    ----------
    model
        Two stable queues without preemption. Their service times must have light tails.
    tol
        Error allowed, relative to each mean.
    max_nodes
        The most nodes on the circle of ``x``. The lengths may differ by up to half as many.

    Returns
    -------
    Result
        With `ContourDetails`, whose ``problem`` holds the `Starts` of each queue.

    References
    ----------
    Adan, Boxma and Resing (2001), section 3.4, after Cohen; Boon, Boxma, Kella and Miyazawa
    (2017), equation (8).
    """
    max_nodes = validate.integer("max_nodes", max_nodes, 64)
    rates = model.arrival_rates
    gap = (1 - model.load) * min(tail_rate(model.service_times) / sum(rates), 4)

    sizes = doublings(32, max_nodes & -2)

    def attempt(rounds: int) -> tuple[ExpandedLaw, list[Starts]]:
        basis = DiskBasis(1 + gap, rounds)
        slices, lost = solve_slices(model, basis, sizes)
        starts, misses = [], [lost, 200 * EPS * math.sqrt(sum(rates) / min(rates))]
        for rate, values in zip(model.arrival_rates, slices, strict=True):
            values[:, 0] /= basis.nodes
            table, misfit = basis.fit(values)
            starts.append(Starts(basis, table))
            misses += [abs(misfit).max() / rate, abs(table.sum() / rate - 1)]
        return longest_law(model, starts, max(misses)), starts

    return settle(attempt, [7, 12, 20, 34], tol, "max_nodes")
