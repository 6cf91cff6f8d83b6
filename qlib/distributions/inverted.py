"""A time, such as a wait, of which a method finds the transform."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qlib import validate
from qlib.distributions.base import Distribution
from qlib.errors import QuantityError, warn_accuracy
from qlib.laws.discrete import as_probabilities
from qlib.numerics.laplace import invert_laplace

_ACCURACY = 1e-7  # a larger estimated error is reported


class FromTransform(Distribution):
    """A distribution whose `sf` and `pdf` come from numerical inversion, to about 1e-9.

    Parameters
    ----------
    lst
        The Laplace-Stieltjes transform, for complex arrays with positive real parts.
    atom
        The probability of 0.
    moments
        The first moment, and any further ones that are known.
    """

    atom: float
    _lst: Callable[[np.ndarray], np.ndarray]
    _moments: tuple[float, ...]

    def __init__(
        self, lst: Callable[[np.ndarray], np.ndarray], atom: float, moments: Sequence[float]
    ) -> None:
        self._set(_lst=lst, atom=float(atom), _moments=(1.0, *map(float, moments)))

    def __repr__(self) -> str:
        return f"FromTransform(mean={self.mean():.6g}, atom={self.atom:.6g})"

    def moment(self, order: int) -> float:
        """Return ``E[T**order]``, if it is among the known moments."""
        if validate.integer("order", order) >= len(self._moments):
            raise QuantityError(f"moments are known up to order {len(self._moments) - 1} only")
        return self._moments[order]

    def lst(self, s: ArrayLike) -> np.ndarray:
        """Return the Laplace-Stieltjes transform ``E[exp(-s T)]``; ``s`` may be complex."""
        points = np.asarray(s, dtype=complex)
        values = np.ones(points.shape, dtype=complex)
        if points.any():
            values[points != 0] = self._lst(points[points != 0])
        return (values if np.iscomplexobj(s) else values.real)[()]

    def _invert(self, name: str, transform: Callable[..., np.ndarray], t: np.ndarray) -> np.ndarray:
        values, errors = invert_laplace(transform, t)
        if not (errors <= _ACCURACY * np.maximum(values, 1)).all():
            worst = int(np.argmax(errors))
            warn_accuracy(
                f"{name}({t[worst]:.6g}) is accurate only to about {errors[worst]:.0e}; "
                "the distribution may have a kink or a jump near there"
            )
        # A value that is negative by less than its own error is 0 as far as can be told.
        return np.where((values < 0) & (values > -errors - 1e-10), 0, values)

    def sf(self, t: ArrayLike) -> np.ndarray:
        """Return ``P(T > t)``."""
        t = np.asarray(t, dtype=float)
        values = np.select([t < 0, t == 0, t > 0], [1.0, 1 - self.atom, 0.0], np.nan)
        inner = (t > 0) & (t < np.inf) & (self.atom < 1)
        found = self._invert("sf", lambda s: (1 - self._lst(s)) / s, t[inner])
        # The inversion folds in exp(-25) of later values, which can lift the result above 1.
        values[inner] = as_probabilities(np.where(abs(found - 1) < 1e-9, 1, found))
        return values[()]

    def pdf(self, t: ArrayLike) -> np.ndarray:
        """Return the density at ``t``, the atom left out; at 0, its limit from the right."""
        t = np.asarray(t, dtype=float)
        values = np.where(np.isnan(t), np.nan, 0.0)
        if self.atom >= 1:
            return values[()]
        scale = self.mean() / (1 - self.atom)

        def density(at: np.ndarray) -> np.ndarray:
            scaled = self._invert("pdf", lambda s: scale * (self._lst(s) - self.atom), at)
            return scaled / scale

        inner = (t > 0) & (t < np.inf)
        values[inner] = density(t[inner])
        if (t == 0).any():
            # s (lst(s) - atom) tends to the density at 0, as a power series in 1 / s.
            s = 1e6 / scale * np.array([1, 2, 4], dtype=complex)
            a, b, c = (s * (self._lst(s) - self.atom)).real
            values[t == 0] = 0 if abs(2 * c - b) * scale < _ACCURACY else 2 * c - b
            if abs((2 * c - b) - (2 * b - a)) * scale > _ACCURACY * max(1, c * scale):
                warn_accuracy("pdf(0) did not settle; the density may be unbounded there")
        return values[()]
