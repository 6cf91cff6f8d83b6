"""Adding nodes or terms until a result settles."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qlib.progress import Progress

Found = TypeVar("Found")


def doublings(first: int, last: int) -> list[int]:
    """Return sizes that double from about ``first`` and end at ``last``; at least two of them."""
    sizes = [first << k for k in range(64) if 1.4 * (first << k) <= last]
    return [*(sizes or [last // 2]), last]


@dataclass(frozen=True)
class Refined(Generic[Found]):
    """The outcome of `refine`.

    Attributes
    ----------
    found, values, error
        The best attempt, the numbers that were watched in it, and their estimated errors.
    sizes, history
        The size and those numbers for each attempt.
    exhausted
        Whether the sizes ran out while the result was still improving.
    """

    found: Found
    values: np.ndarray
    error: np.ndarray
    sizes: np.ndarray
    history: np.ndarray
    exhausted: bool


def _with_bar(sizes: list[int]) -> Iterator[int]:
    """Yield the sizes, and show how far along them a long computation is."""
    with Progress("refining") as bar:
        for done, size in enumerate(sizes):
            bar.update(done / len(sizes))
            yield size


def refine(
    attempt: Callable[[int], tuple[Found, ArrayLike, ArrayLike]], sizes: Iterable[int], tol: float
) -> Refined[Found]:
    """Repeat a computation at growing sizes until two in a row agree to a relative ``tol``.

    Parameters
    ----------
    attempt
        Takes a size. Returns any object, the numbers to watch, and the part of their error that
        the attempt can see for itself, such as rounding or the effect of a residual.
    sizes
        Each should be enough larger than the last to halve the error at least.
    tol
        The relative error at which to stop. It also stops once rounding prevents progress.
    """
    used: list[int] = []
    history: list[np.ndarray] = []
    best, least, stalls, exhausted = None, np.inf, 0, True
    for size in _with_bar(list(sizes)):
        found, watched, own = attempt(size)
        values = np.asarray(watched)
        error = 3 * abs(values - history[-1]) + own if history else np.full(values.shape, np.inf)
        error = np.where(np.isnan(error), np.inf, error)
        used.append(size)
        history.append(values)
        relative = np.max(error / np.fmax(abs(values), 1e-200))
        stalls = stalls + 1 if least < 1e-7 and relative > least / 2 else 0
        # The two coarsest attempts can share a few wrong digits, but hardly eight.
        if best is None or relative <= least or least > (1e-8 if len(history) == 3 else 1e-3):
            best, least = (found, values, error), relative
        if relative <= (tol if len(history) > 2 else min(tol, 1e-8)) or stalls == 2:
            exhausted = False
            break
    if best is None:
        raise ValueError("sizes must not be empty")
    return Refined(*best, np.array(used), np.array(history), exhausted)
