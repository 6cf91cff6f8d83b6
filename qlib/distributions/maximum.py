"""The larger of two dependent times, from their joint transform."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from qlib import validate
from qlib.distributions.base import Distribution
from qlib.errors import warn_accuracy
from qlib.laws.discrete import as_probabilities

_ACCURACY = 1e-7  # a larger estimated error is reported
_DAMPING = 23.0  # folds in exp(-23) of the function
_FINER = 3  # steps for each half turn of the integrand; rounding grows by exp(23 / 3)


class Maximum(Distribution):
    """A distribution found by inverting a transform in two variables, to about 1e-9.

    Both Bromwich integrals are taken by the trapezoidal rule, and the oscillating series are
    summed under a smooth window.

    Parameters
    ----------
    joint
        ``E[exp(-s X - t Y)]``, for complex arrays with positive real parts that broadcast.
    atom
        The probability that both times are 0.
    mean
        The mean of the larger.
    """

    atom: float
    _joint: Callable[[np.ndarray, np.ndarray], np.ndarray]
    _mean: float

    def __init__(
        self, joint: Callable[[np.ndarray, np.ndarray], np.ndarray], atom: float, mean: float
    ) -> None:
        self._set(_joint=joint, atom=float(atom), _mean=float(mean))

    def __repr__(self) -> str:
        return f"Maximum(mean={self._mean:.6g}, atom={self.atom:.6g})"

    def _invert(self, time: float, density: bool) -> tuple[float, float]:
        """Return the tail at a positive time, or the density times the time, and its error."""
        for terms in (160, 480):
            k = np.arange(-terms, terms + 1)
            line = (_DAMPING / 2 + 1j * np.pi * k) / _FINER
            s, t = line[terms:, None], line
            table = (1 - self._joint(s / time, t / time)) / (s * t) * (-s - t if density else 1)
            sums = []
            for width in (0.1 * terms, 0.07 * terms):
                weights = np.exp(line) * special.erfc(abs(k) / width - 5) / (4 * _FINER)
                sums.append(((np.where(k, 2, 1) * weights)[terms:] @ table @ weights).real)
            if (error := 4 * abs(sums[0] - sums[1])) < _ACCURACY / 10:
                break
        return sums[0], error

    def _at(self, name: str, times: np.ndarray) -> np.ndarray:
        found = [self._invert(time, name == "pdf") for time in times.tolist()]
        values, errors = np.reshape(found, (-1, 2)).T
        if not (errors <= _ACCURACY).all():
            warn_accuracy(
                f"{name}({times[errors.argmax()]:.6g}) is accurate only to about "
                f"{errors.max():.0e}; the distribution may have a kink or a jump near there"
            )
        # A value that is out of range by less than its own error is at the end of the range.
        rounded = np.clip(values, 0, 1 if name == "sf" else np.inf)
        return np.where(abs(values - rounded) < errors + _ACCURACY / 10, rounded, values)

    def sf(self, t: ArrayLike) -> np.ndarray:
        """Return ``P(T > t)``."""
        t = np.asarray(t, dtype=float)
        values = np.select([t < 0, t == 0, t > 0], [1.0, 1 - self.atom, 0.0], np.nan)
        inner = (t > 0) & (t < np.inf)
        values[inner] = as_probabilities(self._at("sf", t[inner]))
        return values[()]

    def pdf(self, t: ArrayLike) -> np.ndarray:
        """Return the density at ``t``, the atom left out; at 0, its value just to the right."""
        t = np.asarray(t, dtype=float)
        values, inner = np.where(np.isnan(t), np.nan, 0.0), (t >= 0) & (t < np.inf)
        times = np.maximum(t[inner], 1e-6 * self._mean / (1 - self.atom))
        values[inner] = self._at("pdf", times) / times
        return values[()]

    def _quantile(self, q: float) -> float:
        if 1 - _ACCURACY < q < 1:
            warn_accuracy(f"probabilities below {_ACCURACY:g} are not resolved")
        return super()._quantile(q)

    def _weighted(self, weight: Callable[[float], np.ndarray]) -> np.ndarray:
        """Return the integral of ``weight`` times the tail."""
        end = float(self.ppf(1 - _ACCURACY))
        return integrate.quad_vec(
            lambda t: weight(t) * self._invert(t, False)[0], 0, 1.6 * end, epsrel=1e-6, limit=40
        )[0]

    def moment(self, order: int) -> float:
        """Return ``E[T**order]``; beyond the mean, by quadrature to about five digits."""
        if validate.integer("order", order) < 2:
            return self._mean**order
        return float(self._weighted(lambda t: np.array(order * t ** (order - 1))))

    def lst(self, s: ArrayLike) -> np.ndarray:
        """Return ``E[exp(-s T)]`` by quadrature, for ``s`` with real part at least 0."""
        points = np.asarray(s)
        if (points.real < 0).any():
            raise ValueError(f"s must have a real part of at least 0, not {s!r}")
        return 1 - points * self._weighted(lambda t: np.exp(-points * t))
