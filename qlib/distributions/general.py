"""Distributions that need not be of phase type."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from qlib import validate
from qlib.distributions.base import Distribution, phase_rate, quantile_levels
from qlib.distributions.phase_type import Erlang, PhaseType
from qlib.errors import warn_accuracy


class Deterministic(Distribution):
    """A time that is always the same.

    Parameters
    ----------
    value
        The time; 0 is allowed.
    """

    value: float

    def __init__(self, value: float) -> None:
        value = validate.number("value", value)
        self._set(value=value, _arguments={"value": value})

    def moment(self, order: int) -> float:
        """Return ``value**order``."""
        return self.value ** validate.integer("order", order)

    def lst(self, s: ArrayLike) -> np.ndarray:
        """Return ``exp(-s * value)``."""
        return np.exp(-np.asarray(s) * self.value)

    def sf(self, t: ArrayLike) -> np.ndarray:
        """Return 1 before ``value`` and 0 from then on."""
        return np.heaviside(self.value - np.asarray(t), 0.0)

    def pdf(self, t: ArrayLike) -> np.ndarray:
        """Return 0: all the probability is in one atom."""
        return np.zeros(np.shape(t))[()]

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """Return ``value``."""
        return np.full(quantile_levels(q).shape, self.value)[()]


class Gamma(Distribution):
    """The gamma distribution; it is of phase type when the shape is a whole number.

    Parameters
    ----------
    shape
        One over the squared coefficient of variation.
    rate, mean
        One of the two; the mean is ``shape / rate``.
    """

    shape: float
    rate: float

    def __init__(
        self, shape: float, *, rate: float | None = None, mean: float | None = None
    ) -> None:
        shape = validate.number("shape", shape, positive=True)
        rate = phase_rate("Gamma", shape, rate, mean)
        self._set(shape=shape, rate=rate, _arguments={"shape": shape, "rate": rate})

    def moment(self, order: int) -> float:
        """Return ``E[T**order]``."""
        return float(special.poch(self.shape, validate.integer("order", order)) / self.rate**order)

    def lst(self, s: ArrayLike) -> np.ndarray:
        """Return the Laplace-Stieltjes transform ``E[exp(-s T)]``; ``s`` may be complex."""
        return (1 + np.asarray(s) / self.rate) ** -self.shape

    def sf(self, t: ArrayLike) -> np.ndarray:
        """Return ``P(T > t)``."""
        return special.gammaincc(self.shape, self.rate * np.maximum(t, 0))

    def pdf(self, t: ArrayLike) -> np.ndarray:
        """Return the density at ``t``."""
        from scipy import stats  # slow to import, and needed nowhere else

        return stats.gamma.pdf(t, self.shape, scale=1 / self.rate)

    def _draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.standard_gamma(self.shape, size) / self.rate

    def phase_type(self) -> PhaseType | None:
        """Return the Erlang distribution if the shape is a whole number up to 1000."""
        whole = self.shape.is_integer() and self.shape <= 1000
        return Erlang(int(self.shape), rate=self.rate) if whole else None


class Frozen(Distribution):
    """A frozen continuous distribution from ``scipy.stats``, with a transform by quadrature."""

    frozen: Any

    def __init__(self, frozen: Any) -> None:
        shown = [*map(repr, frozen.args), *(f"{k}={v!r}" for k, v in frozen.kwds.items())]
        self._set(frozen=frozen, _text=f"scipy.stats.{frozen.dist.name}({', '.join(shown)})")

    def __repr__(self) -> str:
        return vars(self)["_text"]

    def moment(self, order: int) -> float:
        """Return ``E[T**order]``, which is infinite if the tail is too heavy."""
        order = validate.integer("order", order)
        if order >= self._tail_index - 1e-9:
            return math.inf
        if order == 3:  # SciPy may integrate for this even where it has a formula for the skewness
            mean, var, skew = map(float, self.frozen.stats("mvs"))
            value = skew * abs(var) ** 1.5 + 3 * mean * var + mean**3
        else:
            value = float(self.frozen.moment(order))
        return value if value >= 0 else math.inf

    @cached_property
    def _tail_index(self) -> float:
        """The ``a`` for which the density ends like ``t**-(a + 1)``; infinite if there is none.

        Moments diverge from that order on. For those, SciPy may give NaN or any finite number.
        """
        if self.frozen.support()[1] < math.inf:
            return math.inf
        median, before, index = self.frozen.median(), math.nan, math.nan
        for far in (1e2, 1e4, 1e8, 1e16, 1e32):
            with np.errstate(all="ignore"):  # the density may underflow this far out
                fall = -np.diff(self.frozen.logpdf([median * far, median * far * 10]))[0]
            if not math.isfinite(fall):
                break
            before, index = index, fall / math.log(10) - 1
            if index > 100:
                return math.inf
        return index if abs(index - before) < 1e-4 else math.inf

    def lst(self, s: ArrayLike) -> np.ndarray:
        """Return ``E[exp(-s T)]`` by adaptive quadrature, for ``s`` with real part at least 0."""
        s = np.asarray(s)
        if (s.real < -1e-12 / self.mean()).any() and self.frozen.support()[1] == np.inf:
            raise ValueError(f"s must have a real part of at least 0 for the transform of {self}")
        # Integrating over the quantile level copes with any scale and with unbounded densities.
        value, error = integrate.quad_vec(
            lambda u: np.exp(-s * self.frozen.isf(u)), 0, 1, epsrel=1e-12, norm="max", limit=500
        )
        if error > 1e-9:
            warn_accuracy(f"the transform of {self} is accurate only to about {error:.1e}")
        return value

    def sf(self, t: ArrayLike) -> np.ndarray:
        """Return ``P(T > t)``."""
        return self.frozen.sf(t)

    def pdf(self, t: ArrayLike) -> np.ndarray:
        """Return the density at ``t``."""
        return self.frozen.pdf(t)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """Return the smallest ``t`` with ``cdf(t) >= q``."""
        return self.frozen.ppf(quantile_levels(q))

    def isf(self, q: ArrayLike) -> np.ndarray:
        """Return the smallest ``t`` with ``sf(t) <= q``, also for ``q`` far below 1e-16."""
        return self.frozen.isf(quantile_levels(q))

    def _draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.frozen.rvs(size=size, random_state=rng)
