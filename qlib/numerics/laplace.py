"""Numerical inversion of Laplace transforms."""

from collections.abc import Callable

import numpy as np
from scipy import special

_DAMPING = 25.0  # folds in exp(-25) of the function, and magnifies rounding by exp(12.5)
_AVERAGED = 14
_WEIGHTS = special.binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED


def invert_laplace(
    transform: Callable[[np.ndarray], np.ndarray],
    t: np.ndarray,
    tol: float = 1e-9,
    max_terms: int = 8192,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a real function's values from its Laplace transform, with estimated errors.

    The trapezoidal rule on the Bromwich line gives an alternating series, which Euler summation
    accelerates. The number of terms doubles until the result settles; near a kink or a jump of
    the function it does not, and the error says so.

    Parameters
    ----------
    transform
        Takes a complex array with positive real parts.
    t
        A one-dimensional array of positive times.
    tol
        The absolute error to aim for.
    max_terms
        The most terms for any one time.
    """
    values, errors = np.zeros(len(t)), np.full(len(t), np.inf)
    pending, done, terms = np.arange(len(t)), 0, 64
    sums = np.zeros((len(t), 1))
    while pending.size and terms <= max_terms:
        k, times = np.arange(done, terms), t[pending, None]
        samples = transform((_DAMPING + 2j * np.pi * k) / (2 * times)).real
        series = np.exp(_DAMPING / 2) / times * np.where(k, (-1.0) ** k, 0.5) * samples
        sums = sums[:, -1:] + np.cumsum(series, axis=1)
        # Euler sums ending at every term of the later half show how far the result still moves.
        windows = np.lib.stride_tricks.sliding_window_view(sums, _AVERAGED + 1, axis=1)
        estimates = (windows @ _WEIGHTS)[:, max(terms // 2 - done - _AVERAGED, 0) :]
        values[pending], errors[pending] = estimates[:, -1], 2 * np.ptp(estimates, axis=1)
        unsettled = errors[pending] > tol
        pending, sums, done, terms = pending[unsettled], sums[unsettled], terms, 2 * terms
    return values, errors
