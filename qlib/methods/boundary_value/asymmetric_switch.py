"""Any switch as two Dirichlet problems, each on an ellipse and with one pole."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qlib.methods.shared.switch_equation import Boundary, result_from_boundaries
from qlib.models import Switch
from qlib.numerics.boundary import Biquadratic, Ellipse
from qlib.numerics.contour import circle
from qlib.numerics.theta import theta_quotient
from qlib.registry import method
from qlib.solution import Result


@dataclass(frozen=True)
class GluedEllipse:
    """The ellipse that ``x`` traces while ``y`` runs along its slit.

    Attributes
    ----------
    kernel
        Its ``contour`` is the ellipse, and the ends of its ``slit`` are the foci.
    """

    kernel: Biquadratic

    def _standard(self, x: ArrayLike) -> np.ndarray:
        slit = self.kernel.slit
        return (2 * np.asarray(x, dtype=complex) - slit.high - slit.low) / (slit.high - slit.low)

    def psi(self, x: ArrayLike) -> np.ndarray:
        """Return the image of ``x`` under the conformal map onto the unit disk."""
        return Ellipse(4, self.kernel.depth).psi(self._standard(x))

    def simple_pole(self, u: np.ndarray) -> np.ndarray:
        """Return, at ``x = 1 + u``, a function that is real on the ellipse and has one pole, at 1.

        It is ``1 / (w(x) - w(1))`` for ``w = psi + 1 / psi``, up to a factor and a constant.
        """
        if self.kernel.depth > 1:
            psi, pole = self.psi(1 + u), self.psi(1)
            return psi / ((psi - pole) * (1 - psi * pole))
        # On a thin ellipse psi is within rounding of 1, so use (1 + psi) / (1 - psi) instead.
        (top, bottom, _), (top1, bottom1, _) = (
            theta_quotient(np.arccos(self._standard(x)) / 2, self.kernel.depth) for x in (1 + u, 1)
        )
        ratio = (top * bottom1 / (bottom * top1)) ** 2
        return ratio / (1 - ratio)


def _boundary(ellipse: GluedEllipse, residue: float, reach: float, at: complex) -> Boundary:
    """Return the boundary function with a given residue that is 0 at ``x = at``."""
    ring = min(reach, 1) / 8 * circle(32)
    factor = residue / (ring * ellipse.simple_pole(ring)).mean().real
    constant = ellipse.simple_pole(np.asarray(at - 1)).real

    def g(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regular = abs(u) > 1e-14
        u = np.where(regular, u, ring[0])
        varying = factor * u * ellipse.simple_pole(u)
        value = np.where(regular, varying - factor * u * constant, residue)
        return value, np.where(regular, abs(value) + abs(varying) * (1 + 1 / abs(u)), residue)

    return g


def _obstacle(model: Switch) -> str | None:
    return None if model.collisions.min() > 1e-50 else "it needs a queue at both outputs"


@method("boundary_value", Switch, rank=31, obstacle=_obstacle, scope="a queue at both outputs")
def boundary_value(model: Switch, *, tol: float = 1e-10) -> Result:
    """Solve a switch through the conformal maps of two ellipses onto the disk.

    The kernel's zeros satisfy ``g0(x) + g1(y) = 0``. While ``y`` is on its slit ``g1`` is real,
    so ``g0`` is real on an ellipse. Inside it has one pole, at 1, whose residue is the chance
    that output 1 is idle. That fixes ``g0`` up to a constant, and likewise ``g1``. Only the sum
    of the two constants matters, and any one zero of the kernel gives it.

    Parameters
    ----------
    model
        A stable switch.
    tol
        Error allowed, relative to each mean. The formula is explicit, so only rounding counts.

    Returns
    -------
    Result
        With a `GluedEllipse` for each queue.

    References
    ----------
    Adan, Boxma and Resing (2001), sections 2.2 and 4.3.
    """
    kernel = Biquadratic(model.steps)
    ellipses = GluedEllipse(kernel), GluedEllipse(kernel.mirrored)
    reach = np.divide(model.slack, model.collisions)  # to the other zeros of K(x, 1) and K(1, y)
    zero = -1, complex(kernel.roots(-1)[0])
    g0, g1 = (_boundary(ellipses[i], model.slack[1 - i], reach[i], zero[i]) for i in range(2))
    return result_from_boundaries(model, g0, g1, (reach[0], reach[1]), ellipses, tol)
