"""Zeros of the determinant of a matrix polynomial, and the spaces that belong to them."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from qlib.numerics import EPS


def companion(coefficients: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return ``a`` and ``b`` such that ``a @ x = z * b @ x`` for ``x = (v, z v, z**2 v, ...)``.

    That holds when ``sum(coefficients[k] * z**k) @ v = 0``. Each equation is scaled to size 1.
    """
    size, rows = len(coefficients[0]), np.hstack(coefficients)
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    a, b = np.eye(rows.shape[1] - size, k=size), np.eye(rows.shape[1] - size)
    a[-size:], b[-size:, -size:] = -rows[:, :-size], rows[:, -size:]
    return a, b


def smallest_subspace(
    a: np.ndarray, b: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all eigenvalues of ``a - z b``, the ``count`` smallest first, and the latter's space.

    The space is given by orthonormal columns ``x`` and the matrix ``t``, triangular but for
    blocks of two, with ``a @ x = b @ x @ t``. Unlike eigenvectors, they always exist.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the eigenvalues cannot be split in that way.
    """

    def smallest(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.argsort(np.argsort(np.arctan2(abs(top), abs(bottom)), kind="stable")) < count

    try:
        left, right, top, bottom, _, basis = linalg.ordqz(a, b, sort=smallest)
    except ValueError as failure:
        raise np.linalg.LinAlgError("the eigenvalues are too ill-conditioned to sort") from failure
    if left[count, count - 1]:
        raise np.linalg.LinAlgError("a complex pair of eigenvalues lies on the dividing circle")
    values = np.divide(top, bottom, out=np.full(len(top), np.inf, complex), where=bottom != 0)
    return values, basis[:, :count], np.linalg.solve(right[:count, :count], left[:count, :count])


def sensitivity(
    compute: Callable[[Callable[[np.ndarray], np.ndarray]], float], value: float
) -> float:
    """Estimate the rounding error in ``value`` by computing it again from shaken data.

    ``compute`` takes a function that changes the last digits of the entries of an array.
    """
    rng = np.random.default_rng(0)

    def shake(array: np.ndarray) -> np.ndarray:
        return array * (1 + 2 * EPS * rng.integers(-1, 2, array.shape))

    return 10 * float(np.max([abs(compute(shake) - value) for _ in range(2)]))
