"""Wynn's epsilon algorithm, which sums series that converge slowly or not at all."""

import numpy as np
from numpy.typing import ArrayLike

from qlib.numerics import EPS


def accelerate(sums: ArrayLike) -> np.ndarray:
    """Return the epsilon algorithm's estimates of the limit of a sequence.

    For the partial sums of a power series, these are its Padé approximants on and next to the
    diagonal. A sequence that is a constant plus ``j`` geometric ones is summed exactly from
    ``2 j + 1`` entries.

    Parameters
    ----------
    sums
        A real or complex sequence along the first axis; other axes hold separate sequences.

    Returns
    -------
    numpy.ndarray
        Of the same shape. Entry ``n`` is the deepest estimate that ``sums[: n + 1]`` allows.

    Examples
    --------
    >>> accelerate([1, -1, 3]).round(6)  # 1 - 2 + 4 - ... = 1 / (1 + 2)
    array([ 1.      , -1.      ,  0.333333])
    """
    column = np.asarray(sums) * 1.0
    best, before = column.copy(), np.zeros_like(column)
    # Equal neighbours give infinity or NaN. There the estimate of the column before stands.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for depth in range(1, len(best)):
            before, column = column, before[1 : len(column)] + 1 / (column[1:] - column[:-1])
            if depth % 2 == 0:
                np.copyto(best[depth:], column, where=np.isfinite(column))
    return best


def limit(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of series whose terms run along the first axis, and their likely errors.

    The error is a multiple of how far the estimates have moved over the last third of the terms.
    It is not a bound.
    """
    estimates = accelerate(np.cumsum(terms, axis=0))
    # An approximant with a stray pole nearby is an outlier, so take the most central of five.
    last = estimates[-5:]
    central = abs(last[:, None] - last).sum(axis=0).argmin(axis=0)
    value = np.take_along_axis(last, central[None], axis=0)[0]
    moved = abs(estimates[-max(6, len(terms) // 3) :] - value)
    return value, 6 * np.quantile(moved, 0.85, axis=0) + 8 * EPS * abs(value)
