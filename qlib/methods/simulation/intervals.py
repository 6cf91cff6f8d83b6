"""Confidence intervals from one long path, cut into batches that are nearly independent."""

import math

import numpy as np
from scipy import special

BATCHES = 16
PIECES = 8  # each batch is run in pieces, whose correlation tells if the batches are too short
_TOO_CORRELATED = 0.45  # five standard deviations of the correlation of 128 independent pieces


def by_batch(pieces: np.ndarray) -> np.ndarray:
    """Add up the rows for the pieces of each batch."""
    return pieces.reshape(len(pieces) // PIECES, PIECES, -1).sum(axis=1)


def ratio(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``sums / weights``, with NaN where there was nothing to average."""
    return sums / np.where(weights > 0, weights, np.nan)


def _residuals(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return sums - weights * np.nan_to_num(ratio(sums.sum(axis=0), weights.sum(axis=0)))


def half_width(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the half-width of a 95% interval for the total of ``sums`` over that of ``weights``.

    Both have a row for each batch: job-time and time, say, or total wait and number of jobs.
    """
    residuals, batches = _residuals(sums, weights), len(sums)
    spread, t = residuals.std(axis=0, ddof=1), special.stdtrit(batches - 1, 0.975)
    # Batch means lean to the right, which moves the quantile by the first Edgeworth term.
    skew = ((residuals / np.where(spread > 0, spread, 1)) ** 3).mean(axis=0)
    quantile = t + np.maximum(skew, 0) * (2 * t**2 + 1) / (6 * math.sqrt(batches))
    return ratio(quantile * spread / math.sqrt(batches), weights.mean(axis=0))


def too_short(sums: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether successive pieces are so alike that the batches cannot be independent."""
    residuals = _residuals(sums, weights)
    residuals[abs(residuals) <= 1e-9 * abs(sums)] = 0  # a periodic path leaves only rounding
    lagged, squares = (residuals[1:] * residuals[:-1]).sum(axis=0), (residuals**2).sum(axis=0)
    return bool((lagged > _TOO_CORRELATED * squares).any())
