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
    return time._complement(np.asarray(s))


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
