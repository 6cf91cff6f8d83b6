"""The symmetric switch as a Dirichlet problem on an ellipse."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qlib.methods.shared.switch_equation import FAR, result_from_boundaries
from qlib.models import Switch
from qlib.numerics.contour import circle
from qlib.numerics.theta import theta_quotient
from qlib.registry import method
from qlib.solution import Result


@dataclass(frozen=True)
class EllipseMap:
    """The ellipse on which ``K(x, conj(x)) = 0``, and its conformal map onto the unit disk.

    The map is ``psi(x) = sqrt(k) sn(2 K / pi * arcsin((x - c) / c), k)``, where ``c`` is the
    centre and the modulus ``k`` belongs to the `nome`.

    Attributes
    ----------
    p
        The arrival probability, which is the ellipse's eccentricity.
    """

    p: float

    @property
    def centre(self) -> float:
        """The centre; the foci are 0 and twice this."""
        return self.p / (1 + self.p)

    @property
    def semi_axes(self) -> tuple[float, float]:
        """Half the width and half the height."""
        return 1 / (1 + self.p), math.sqrt((1 - self.p) / (1 + self.p))

    @property
    def nome(self) -> float:
        """The nome of the Jacobi function, ``((a - b) / (a + b))**2`` for semi-axes a and b."""
        return math.exp(-4 * self._depth)

    @property
    def _depth(self) -> float:
        """Return ``arccosh(1 / p)``, in a form that keeps its digits for ``p`` near 1."""
        return math.asinh(math.sqrt((1 - self.p) * (1 + self.p)) / self.p) if self.p else math.inf

    def contour(self, points: int = 256) -> np.ndarray:
        """Return points around the ellipse as complex numbers, starting at 1."""
        (a, b), turn = self.semi_axes, circle(points)
        return self.centre + a * turn.real + 1j * b * turn.imag

    def cayley(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return ``(1 + psi) / (1 - psi)`` at ``x = 1 + u``, in the parts of `theta_quotient`.

        In heavy traffic ``psi`` is within rounding of 1 on much of the ellipse, so ``1 - psi``
        cannot be had by subtraction. Written with theta functions, the sum and the difference
        are each one theta function, whose nome is the fourth root of `nome`.
        """
        angle = np.arcsin(np.sqrt(-((1 - self.p) + (1 + self.p) * u) / (2 * self.p) + 0j))
        return theta_quotient(angle, self._depth)

    def psi(self, x: ArrayLike) -> np.ndarray:
        """Return the image of ``x``; the centre goes to 0, and 1 goes to 1."""
        if self.p == 0:  # the ellipse is the unit circle
            return np.asarray(x, dtype=complex)
        top, bottom, log_scale = self.cayley(np.asarray(x) - 1)
        bottom = bottom * math.exp(-log_scale)
        return (top - bottom) / (top + bottom)


def _asymmetry(model: Switch) -> str | None:
    return None if model.symmetric else "it needs equal arrival probabilities and even routing"


@method("boundary_value", Switch, rank=30, obstacle=_asymmetry, scope="the symmetric switch")
def boundary_value(model: Switch, *, tol: float = 1e-10) -> Result:
    """Solve the symmetric switch through the conformal map of an ellipse onto the disk.

    The boundary function ``g`` is analytic inside the ellipse, has real part 0 on it, and has
    one pole, at 1. That makes it a multiple of ``(1 + psi) / (1 - psi)``.

    Parameters
    ----------
    model
        A stable symmetric switch.
    tol
        Error allowed, relative to each mean. The formula is explicit, so only rounding counts.

    Returns
    -------
    Result
        With an `EllipseMap`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.2, equations (2.14) to (2.23), after Jaffe.
    """
    p = model.arrival_probs[0]
    ellipse = EllipseMap(p)
    # The next solution of psi(x) = 1 is the other zero of K(x, 1).
    reach = min((1 - p) / model.collisions[0], FAR) if model.collisions[0] else FAR

    def unscaled(u: np.ndarray) -> np.ndarray:
        top, bottom, _ = ellipse.cayley(u)
        return u * top / bottom

    scale = min(reach, 1)
    residue = unscaled(scale / 10 * circle(32)).mean().real if reach < FAR else 1.0

    def g(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_pole = abs(u) < 1e-15 * scale
        u = np.where(at_pole, scale / 2, u)
        value = np.where(at_pole, 1 - p, (1 - p) / residue * unscaled(u))
        # Near the pole the theta function in the denominator is a small difference.
        return value, abs(value) * (1 + scale / abs(u))

    return result_from_boundaries(model, g, g, (reach, reach), ellipse, tol)
