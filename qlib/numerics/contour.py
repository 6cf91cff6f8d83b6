"""Cauchy integrals over circles, by the trapezoidal rule."""

from collections.abc import Callable, Sequence

import numpy as np

from qlib.numerics import EPS

_BLOCK = 1 << 19


def circle(points: int) -> np.ndarray:
    """Return ``points`` equally spaced points on the unit circle, starting at 1."""
    return np.exp(2j * np.pi * np.arange(points) / points)


def taylor(
    f: Callable[..., np.ndarray],
    centre: Sequence[float],
    radii: Sequence[float],
    points: Sequence[int],
    orders: Sequence[int],
) -> np.ndarray:
    """Return Taylor coefficients of a function of several variables, scaled by the radii.

    Parameters
    ----------
    f
        Analytic on the closed polydisk. It takes one array for each variable and broadcasts.
    centre, radii, points
        The circle for each variable. A radius of 0 with one point holds a variable fixed.
    orders
        How many coefficients to keep in each variable.

    Returns
    -------
    numpy.ndarray
        Entry ``k`` is the coefficient of ``prod((z - centre)**k)`` times ``prod(radii**k)``.
        Coefficients ``points`` places further on are folded into it.
    """
    axes = [c + r * circle(n) for c, r, n in zip(centre, radii, points, strict=True)]
    rows = max(1, _BLOCK // int(np.prod(points[1:])))
    keep = (slice(None), *(slice(k) for k in orders[1:]))
    blocks = []
    for first in range(0, points[0], rows):  # in blocks, so that memory follows `orders`
        grid = np.ix_(axes[0][first : first + rows], *axes[1:])
        values = np.broadcast_to(f(*grid), np.broadcast_shapes(*(z.shape for z in grid)))
        blocks.append(np.fft.fftn(values, axes=range(1, len(axes)), norm="forward")[keep].copy())
    return np.fft.fft(np.concatenate(blocks), axis=0, norm="forward")[: orders[0]]


def quotient(
    parts: Callable[..., tuple[np.ndarray, ...]],
    z: Sequence[np.ndarray],
    room: Sequence[np.ndarray],
) -> np.ndarray:
    """Evaluate an analytic quotient, also at and near points where it reads 0/0.

    Where cancellation would cost more than three digits, the value is taken as the average
    over a small circle around the point, which is Cauchy's formula.

    Parameters
    ----------
    parts
        Returns the numerator, the sum of the sizes of its terms, the denominator, and the sum
        of the sizes of its terms. An undefined numerator is NaN.
    z
        One array for each variable; they broadcast.
    room
        For each variable, the distance from ``z`` to the nearest true singularity.
    """

    def with_noise(*at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, top_size, bottom, bottom_size = parts(*at)
        defined = (bottom != 0) & ~np.isnan(top)
        bottom = np.where(defined, bottom, 1)
        value = np.where(defined, top, 0) / bottom
        noise = EPS * (top_size + abs(value) * bottom_size) / abs(bottom)
        return value, np.where(defined, noise, np.inf)

    value, noise = (np.array(part) for part in with_noise(*z))
    poor = noise > 1e3 * EPS * np.maximum(abs(value), 1)
    if poor.any():
        at = [np.broadcast_to(a, poor.shape)[poor][:, None] for a in z]
        steps = [0.1 * np.broadcast_to(r, poor.shape)[poor][:, None] * circle(16) for r in room]
        best, least = value[poor], noise[poor]
        for turn in (1, -1, 0.6j):  # one of these directions leaves the denominator's zero set
            ring = [a + turn**k * step for k, (a, step) in enumerate(zip(at, steps, strict=True))]
            average, spread = (part.mean(axis=1) for part in with_noise(*ring))
            best, least = np.where(spread < least, average, best), np.minimum(spread, least)
        value[poor] = np.where(np.isfinite(least), best, np.nan)
    return value
