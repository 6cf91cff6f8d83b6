"""Quotients that read 0/0 at a point where they may be known on one side only."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from qlib.errors import warn_accuracy
from qlib.numerics import EPS

_NODES = np.arange(1, 8)
# The polynomial through the values at 1, ..., 7, taken at 0; and the same without the last value.
_FULL, _SHORT = (-((-1.0) ** _NODES) * special.binom(order, _NODES) for order in (7, 6))


def one_sided_quotient(
    parts: Callable[..., tuple[np.ndarray, ...]],
    z: Sequence[np.ndarray],
    direction: Sequence[np.ndarray | float],
) -> np.ndarray:
    """Evaluate a smooth quotient; where it is close to 0/0, extrapolate to it along a line.

    Unlike `qlib.numerics.contour.quotient`, this needs no room on the far side of a point, so it
    works on the rim of the region in which a transform converges.

    Parameters
    ----------
    parts
        Returns the numerator, the sum of the sizes of its terms, the denominator, and the sum
        of the sizes of its terms.
    z
        One array for each variable; they broadcast.
    direction
        For each variable, a step from ``z`` that stays in the region and leaves the zeros of
        the denominator.
    """

    def estimate(*at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, top_size, bottom, bottom_size = np.broadcast_arrays(*parts(*at))
        value = np.divide(top, bottom, out=np.zeros(top.shape, complex), where=bottom != 0)
        size = EPS * (top_size + abs(value) * bottom_size)
        return value, np.divide(
            size, abs(bottom), out=np.full(top.shape, np.inf), where=bottom != 0
        )

    value, noise = estimate(*z)
    poor = noise > 1e-11 * np.maximum(abs(value), 1)
    if poor.any():
        at, way = (
            [np.broadcast_to(a, poor.shape)[poor][:, None] for a in v] for v in (z, direction)
        )
        best, least = value[poor], noise[poor]
        for step in 0.02 / 4.0 ** np.arange(12):
            line, blur = estimate(*(a + step * _NODES * d for a, d in zip(at, way, strict=True)))
            error = abs(line @ (_FULL - _SHORT)) + blur @ abs(_FULL)
            best, least = np.where(error < least, line @ _FULL, best), np.minimum(error, least)
            if (least <= np.maximum(4 * blur @ abs(_FULL), 1e-12)).all() and np.isfinite(
                least
            ).all():
                break
        if not (least <= 1e-8 * np.maximum(abs(best), 1)).all():
            warn_accuracy(f"a transform reads 0/0, and is known only to about {least.max():.0e}")
        value[poor] = np.where(np.isfinite(least), best, np.nan)
    return value
