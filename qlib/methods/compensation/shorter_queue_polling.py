"""Shorter-queue polling as a binary tree of product forms."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from qlib import validate
from qlib.errors import LimitError
from qlib.laws.wedges import Wedges
from qlib.methods.shared.residuals import balance_near_origin
from qlib.methods.shared.shortest_queue_equation import always_empty, too_light
from qlib.models.shorter_queue_polling import ShorterQueuePolling
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Result

_KEPT = 22  # terms that stand for a band; interpolating across one then loses 1e-16 or less
_DEPTH = 40.0  # the last factor is exp(-40) times the first


@dataclass(frozen=True)
class PollingTree:
    """The tree of terms ``c (1 - rho**m) alpha**(m + n)``, which hold on and above the diagonal.

    Attributes
    ----------
    load
        The load ``rho``.
    alpha, c
        The whole tree, with terms of nearly equal ``alpha`` merged.
    """

    load: float
    alpha: np.ndarray
    c: np.ndarray

    def levels(self, depth: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return ``(alpha, c)`` for the levels 0 to ``depth`` (at most 22), with nothing merged.

        The children of term ``k`` are the terms ``2 k`` and ``2 k + 1`` of the next level.
        """
        rate, x, c = -math.log(self.load), -np.log(self.alpha[:1]), self.c[:1]
        found = [(np.exp(-x), c)]
        for _ in range(validate.integer("depth", depth, 0, 22)):
            children = np.array([_descend(rate, x, c, 1), _branch(rate, x, c)])
            x, c = children.transpose(1, 2, 0).reshape(2, -1)
            found.append((np.exp(-x), c))
        return found


def _descend(
    rate: float, x: np.ndarray, c: np.ndarray, steps: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Take the first child ``steps`` times; ``x`` is ``-log(alpha)`` and ``rate`` is ``-log(rho)``.

    The product of the coefficients' ratios telescopes.
    """
    end = x + steps * rate
    return end, c * np.expm1(-end) * np.expm1(rate - end) / (np.expm1(-x) * np.expm1(rate - x))


def _branch(rate: float, x: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the second child, whose factor is ``rho alpha / (1 + rho - alpha)``."""
    end = x + np.log1p(-math.exp(rate) * np.expm1(-x))
    size = -math.expm1(-2 * rate) * (1 + np.exp(rate - end))
    return end, -c * size / np.expm1(end - 2 * rate)


def _merge(x: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a few terms that have the same sum of ``c F(x)`` for every smooth ``F``."""
    if len(x) <= _KEPT:
        return x, c
    middle, half = (x.max() + x.min()) / 2, max(np.ptp(x) / 2, 1e-6 * x.min())
    nodes = chebyshev.chebpts1(_KEPT)
    moments = c @ chebyshev.chebvander((x - middle) / half, _KEPT - 1)
    moments[0] /= 2
    return middle + half * nodes, chebyshev.chebval(nodes, moments) * 2 / _KEPT


def _sum_tree(rho: float) -> PollingTree:
    """Sweep the tree in bands of ``x``, so narrow that every second child leaves its band."""
    rate = -math.log(rho)
    x, c = np.array([2 * rate]), np.array([(1 - rho) ** 2 * (1 + rho)])
    bands = []
    while x.min() < 2 * rate + _DEPTH:
        edge = _branch(rate, x.min(), c[0])[0]
        inside = x < edge
        heads, weights = _merge(x[inside], c[inside])
        counts = np.maximum(np.ceil((edge - heads) / rate), 1)
        which, steps = np.nonzero(np.arange(counts.max()) < counts[:, None])
        band = _descend(rate, heads[which], weights[which], steps)
        bands.append(_merge(*band))
        later = [(x[~inside], c[~inside]), _descend(rate, heads, weights, counts)]
        x, c = np.concatenate([*later, _branch(rate, *band)], axis=1)
    x, c = np.concatenate(bands, axis=1)
    return PollingTree(rho, np.exp(-x), c)


def _law(tree: PollingTree) -> Wedges:
    """Give each term of the tree its product forms above, beside and below the diagonal."""
    rho, alpha, c = tree.load, tree.alpha, tree.c
    zero, gap = np.zeros(len(c)), 1 + rho - alpha
    families = [
        (c, alpha, alpha, zero + 1, zero),
        (-c, rho * alpha, alpha, zero + 1, zero),
        (c * rho / (1 + rho), alpha, zero, zero, zero + 1),
        (-c * rho / (1 + rho), rho * alpha, zero, zero, zero + 1),
        (c * (1 - rho) * alpha / gap, rho * alpha / gap, alpha, zero, zero + 1),
    ]
    weight, along, across, side, offset = np.concatenate(families, axis=1)
    corner = (1 - rho) * np.array([[1, 0], [rho, c @ alpha]])
    return Wedges(weight, along, across, side.astype(int), offset.astype(int), corner)


@method("compensation", ShorterQueuePolling, rank=10, obstacle=too_light)
def compensation(
    model: ShorterQueuePolling, *, tol: float = 1e-10, max_terms: int = 20_000_000
) -> Result:
    """Solve shorter-queue polling by summing its tree of product forms.

    The tree doubles at each level, and heavy traffic needs thousands of levels. But a subtree's
    sum is a smooth function of the factor at its root. Terms with nearby factors are therefore
    replaced, by polynomial interpolation, with a few that have the same total effect.

    Parameters
    ----------
    model
        Any stable model.
    tol
        Error allowed, relative to each mean. Terms are added until only rounding is left.
    max_terms
        The most terms to pass through; it takes about ``900 / (1 - load)``.

    Returns
    -------
    Result
        With `PollingTree`.

    References
    ----------
    Adan, Boxma, Kapodistria and Kulkarni (2016), Theorem 3.1. Its normalising constant is
    ``C = 1 / ((1 - rho) (1 - rho**2))``, because the first term alone must give the geometric tail
    of the total number.
    """
    max_terms, rho = validate.integer("max_terms", max_terms, 1), model.load
    if rho == 0:
        return always_empty()
    if (needed := _KEPT * _DEPTH / -math.log(rho)) > max_terms:
        raise LimitError(f"compensation needs about {needed:,.0f} terms here; raise max_terms")
    tree = _sum_tree(rho)
    law = _law(tree)
    mean = law.mean()
    # Nothing above used that the total is an M/M/1 queue at every length, so that is a check.
    residual = abs(law.mass() - 1) + abs(mean.sum() * (1 - rho) / rho - 1)
    error = mean * (4 * residual + EPS * (32 + 16 / (1 - rho)))
    checks = [balance_near_origin(model, law, tol)]
    return Result(law, error, tree, advice="Rounding allows no better.", checks=checks)
