"""One minus a Laplace-Stieltjes transform, with all its digits where the transform is near 1."""

from functools import lru_cache

import numpy as np
from scipy import linalg, special

from qlib.distributions.base import Distribution
from qlib.distributions.general import Deterministic, Gamma
from qlib.distributions.phase_type import Erlang, PhaseType


def complement(time: Distribution, s: np.ndarray) -> np.ndarray:
    """Return ``1 - time.lst(s)`` for a complex array."""
    if isinstance(time, Deterministic):
        return -special.expm1(-time.value * s)
    if isinstance(time, Erlang | Gamma):
        shape = time.k if isinstance(time, Erlang) else time.shape
        if shape == 1:
            return s / (time.rate + s)
        return -special.expm1(-shape * special.log1p(s / time.rate))
    if isinstance(time, PhaseType):
        return s * resolvents(time, np.ones(len(time.initial)), s)
    return _by_quadrature(time, np.ravel(s)).reshape(np.shape(s))


def elapsed(time: Distribution, s: np.ndarray) -> np.ndarray:
    """Return ``(1 - time.lst(s)) / s``: the mean times the transform of the elapsed part."""
    limit = np.full(np.shape(s), time.mean(), complex)
    return np.divide(complement(time, s), s, out=limit, where=s != 0)


def resolvents(time: PhaseType, column: np.ndarray, *points: np.ndarray) -> np.ndarray:
    """Apply ``inv(s - generator)`` to a column for each ``s`` given, and then the initial vector.

    The arrays in ``points`` have one shape, and each entry costs a back substitution.
    """
    triangle, start, inverse = _triangular(time)
    columns = np.multiply.outer(inverse @ column, np.ones(np.shape(points[0])))
    for s in points:
        for k in reversed(range(len(triangle))):
            onward = np.tensordot(triangle[k, k + 1 :], columns[k + 1 :], 1)
            columns[k] = (columns[k] + onward) / (s - triangle[k, k])
    return np.tensordot(start, columns, 1)


@lru_cache(256)
def _triangular(time: PhaseType) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the generator and the initial vector in a Schur basis, and that basis's inverse."""
    triangle, basis = linalg.schur(time.generator, "complex")
    return triangle, time.initial @ basis, basis.conj().T


@lru_cache(256)
def _rule(time: Distribution, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights: Gauss-Legendre panels over the log-odds of the quantile level."""
    x, w = special.roots_legendre(12)
    v = (np.arange(-panels // 2, panels // 2)[:, None] + (x + 1) / 2).ravel() * 9 / panels
    odds = np.sinh(v)
    upper = special.expit(-odds)
    weights = np.tile(w, panels) * np.cosh(v) * upper * special.expit(odds)
    nodes = np.append(time.ppf(special.expit(odds[odds <= 0])), time.isf(upper[odds > 0]))
    kept = np.isfinite(nodes)
    return nodes[kept], weights[kept] / weights[kept].sum()


def _by_quadrature(time: Distribution, s: np.ndarray) -> np.ndarray:
    """Refine a fixed rule where it has not settled; adaptive quadrature takes what is left."""

    def apply(panels: int, at: np.ndarray) -> np.ndarray:
        nodes, weights = _rule(time, panels)
        blocks = np.array_split(at, 1 + len(at) * len(nodes) // 1_000_000)
        return np.concatenate([-np.expm1(-np.outer(b, nodes)) @ weights for b in blocks])

    values, pending = apply(8, s), np.arange(len(s))
    for panels in (2**k for k in range(4, 12)):
        old, values[pending] = values[pending], apply(panels, s[pending])
        pending = pending[abs(values[pending] - old) > 1e-11 * abs(old)]
        if not pending.size:
            return values
    values[pending] = 1 - time.lst(s[pending])
    return values
