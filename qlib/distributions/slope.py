"""The difference quotient of a Laplace-Stieltjes transform, free of cancellation."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qlib.distributions.base import Distribution
from qlib.distributions.complement import resolvents
from qlib.distributions.general import Deterministic, Gamma
from qlib.distributions.phase_type import Erlang, PhaseType

_BLOCK = 1 << 20
_CLOSE = 1e-3  # between points that are closer, the quotient would lose over three digits
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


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
        if not isinstance(time, PhaseType):
            return _by_quadrature(time, x, y)
        pairs = np.stack([x.ravel(), y.ravel()])
        blocks = np.array_split(pairs, 1 + x.size * len(time.initial) // _BLOCK, 1)
        slopes = [resolvents(time, time.exits, *block) for block in blocks]
        return np.concatenate(slopes).reshape(x.shape)


def _by_quadrature(time: Distribution, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Take the quotient where that is safe, and elsewhere average the derivative."""
    slopes = np.full(a.shape, time.mean(), dtype=complex)
    apart = abs(a - b) > _CLOSE * np.minimum(abs(a), 1 / time.mean())
    same = (a == b) & (a != 0)
    close = ~apart & (a != b)
    if apart.any():
        x, y = a[apart], b[apart]
        slopes[apart] = (time._complement(x) - (time._complement(y) if y.any() else 0)) / (x - y)
    if same.any():
        slopes[same] = time._complement_slope(a[same])
    if close.any():
        between = a[close, None] + (b - a)[close, None] * (1 + _NODES) / 2
        slopes[close] = time._complement_slope(between) @ _WEIGHTS / 2
    return slopes
