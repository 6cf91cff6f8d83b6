"""The difference quotient of a Laplace-Stieltjes transform, free of cancellation."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qlib.distributions.base import Distribution
from qlib.distributions.complement import resolvents
from qlib.distributions.general import Deterministic, Gamma
from qlib.distributions.phase_type import Erlang, PhaseType
from qlib.errors import warn_accuracy
from qlib.numerics.panels import graded_rule

_BLOCK = 1 << 20


def _ratio(top: np.ndarray, bottom: np.ndarray, limit: float) -> np.ndarray:
    """Return ``top / bottom``, and ``limit`` where both vanish."""
    tiny = abs(bottom) < 1e-100
    return np.where(tiny, limit, top / np.where(tiny, 1, bottom))


def _fixed(a: np.ndarray, b: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """Return the slope for a time that is always ``t``."""
    a, b = np.where(a.real <= b.real, [a, b], [b, a])
    return t * np.exp(-a * t) * _ratio(-special.expm1((a - b) * t), (b - a) * t, 1)


class Slope:
    """The function ``(lst(a) - lst(b)) / (b - a)`` of a time, for real parts of at least 0.

    It is the mean time at ``a = b = 0``. Divided by that mean, it is the joint transform of the
    elapsed and the remaining part of a time that is observed while it runs.

    Attributes
    ----------
    explicit : bool
        Whether there is a formula; otherwise each value costs a quadrature.
    """

    def __init__(self, time: Distribution) -> None:
        self.time = time
        self.explicit = isinstance(time, Deterministic | Gamma | PhaseType)

    def __call__(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """Return the slope between complex arrays that broadcast."""
        time, x, y = self.time, *np.broadcast_arrays(np.asarray(a, complex), b)
        if isinstance(time, Deterministic):
            return _fixed(x, y, time.value)
        if isinstance(time, Erlang | Gamma):
            shape = time.k if isinstance(time, Erlang) else time.shape
            x, y = 1 + x / time.rate, 1 + y / time.rate
            if shape == 1:
                return 1 / (time.rate * x * y)
            x, y = np.where(abs(x) <= abs(y), [x, y], [y, x])
            step = (y - x) / x
            fall = _ratio(-special.expm1(-shape * special.log1p(step)), step, shape)
            return np.exp(-(shape + 1) * np.log(x)) * fall / time.rate
        route: Callable[..., np.ndarray]
        if isinstance(time, PhaseType):
            route, width = partial(resolvents, time, time.exits), len(time.initial)
        else:
            route, width = self._by_quadrature, len(self._rules[0][0])
        blocks = np.array_split(np.stack([x.ravel(), y.ravel()]), 1 + x.size * width // _BLOCK, 1)
        return np.concatenate([route(*block) for block in blocks]).reshape(x.shape)

    @cached_property
    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return two rules over the quantile level, refined towards both tails."""
        time, rules = self.time, []
        for order in (10, 7):
            low, below = map(np.ravel, graded_rule(0.5, 1e-10, 1 / 64, order))
            high, above = map(np.ravel, graded_rule(0.5, 1e-16, 1 / 64, order))
            times, weights = np.append(time.ppf(low), time.isf(high)), np.append(below, above)
            usable = np.isfinite(times) & (times > 0)
            rules.append((times[usable], weights[usable]))
        return rules

    def _by_rule(self, a: np.ndarray, b: np.ndarray, t: np.ndarray, w: np.ndarray) -> np.ndarray:
        def transform(s: np.ndarray, weights: np.ndarray) -> np.ndarray:
            s, which = np.unique(s, return_inverse=True)
            alive = np.min(s.real, initial=np.inf) * t < 45
            return (np.exp(-np.outer(s, t[alive])) @ weights[alive])[which]

        # Only points that are close but distinct need the slower formula.
        same, apart = (a == b) & (a != 0), abs(a - b) * self._mean > 0.05
        values, close = np.empty_like(a), ~(same | apart)
        values[same] = transform(a[same], w * t)
        values[apart] = (transform(a[apart], w) - transform(b[apart], w)) / (b - a)[apart]
        values[close] = _fixed(a[close, None], b[close, None], t) @ w
        values[(a == 0) & (b == 0)] = self._mean
        return values

    def _by_quadrature(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        values = self._by_rule(a, b, *self._rules[0])
        check = self._by_rule(a[::-8], b[::-8], *self._rules[1])
        if not (abs(values[::-8] - check) <= 1e-8 * self._mean).all():
            warn_accuracy(f"some values of the transform of {self.time} have fewer than 8 digits")
        return values

    @cached_property
    def _mean(self) -> float:
        return self.time.mean()
