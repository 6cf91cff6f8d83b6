"""Two equal shortest queues as a Dirichlet problem on an ellipse."""

import math
from dataclasses import dataclass

import numpy as np

from qlib import validate
from qlib.methods.shared.shortest_queue_equation import (
    always_empty,
    result_from_boundaries,
    two_equal_servers,
)
from qlib.models.shortest_queue import ShortestQueue
from qlib.numerics.boundary import Ellipse, Meromorphic, dirichlet
from qlib.registry import method
from qlib.solution import Result


def _roots(a: float, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return both roots of ``a z**2 - b z + c`` without cancellation."""
    root = np.sqrt(b**2 - 4 * a * c)
    large = (b + np.where((b.conj() * root).real < 0, -root, root)) / 2
    return np.array([large / a, c / np.where(large == 0, 1, large)])


@dataclass(frozen=True)
class ShortestQueueEllipse:
    """The ellipse on which the kernel's two zeros ``y`` are conjugate, and the solution inside.

    Attributes
    ----------
    lam
        The arrival rate over the rate of one server.
    centre, focus
        A point ``z`` of ``domain`` stands for ``y = centre + focus * z``.
    domain
        The ellipse with foci -1 and 1; its ``psi`` is the conformal map onto the unit disk.
    exponent
        The solution of the Dirichlet problem: ``-i log(g)`` up to a constant, as a function of z.
    """

    lam: float
    centre: float
    focus: float
    domain: Ellipse
    exponent: Meromorphic

    def _size(self, y: np.ndarray) -> np.ndarray:
        """Return the size of the confocal ellipse through ``y``, as a multiple of ours."""
        middle = y - self.centre
        return (abs(middle - self.focus) + abs(middle + self.focus)) / (2 * self.centre)

    def g(self, y: np.ndarray) -> np.ndarray:
        """Return ``g(y)``: a Cauchy integral inside the ellipse, and its continuation outside."""
        lam, y = self.lam, np.asarray(y, dtype=complex)
        values, inside = np.zeros(y.shape, dtype=complex), self._size(y) <= 1 + 1e-9
        logs = self.exponent((np.append(y[inside], 1) - self.centre) / self.focus)
        values[inside] = (2 - lam) * np.exp(1j * (logs[:-1] - logs[-1]))
        if (far := y[~inside]).size:
            pair = _roots(lam, (lam + 2) * far - 1, far**2)
            x = np.choose(self._size((lam + 2) * pair - far).argmin(axis=0), pair)
            values[~inside] = (2 + lam * far - lam**2 * x) * self.diagonal(x)
        return values

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        """Return ``D(x)``, from ``g`` at the zero of the kernel that is nearer to the ellipse."""
        lam, x = self.lam, np.asarray(x, dtype=complex)
        pair = _roots(1, (lam + 2) * x, x * (1 + lam * x))
        y = np.choose(self._size(pair).argmin(axis=0), pair)
        return self.g(y) / (2 + lam * y - lam**2 * x)


@method(
    "boundary_value",
    ShortestQueue,
    rank=30,
    obstacle=two_equal_servers,
    scope="two equal servers",
)
def boundary_value(model: ShortestQueue, *, tol: float = 1e-10, nodes: int = 96) -> Result:
    """Solve two equal shortest queues from the argument of ``g`` on an ellipse.

    As ``x`` runs from 0 to ``4 / (lam**2 + 4)``, the kernel's zeros ``y`` trace an ellipse. There
    ``D(x)`` is positive, so ``g(y)`` has the argument of ``2 + lam y - lam**2 x``. That factor has
    a positive real part: the index is 0, and ``log(g)`` solves a Dirichlet problem.

    Parameters
    ----------
    model
        Two servers with one rate.
    tol
        Error allowed, relative to each mean.
    nodes
        Points on the ellipse. The default leaves only rounding, at any load.

    Returns
    -------
    Result
        With `ShortestQueueEllipse`.

    References
    ----------
    Adan, Boxma and Resing (2001), sections 2.2 and 2.3, after Cohen and Boxma.
    """
    nodes, lam = validate.integer("nodes", nodes, 8, 4096), 2 * model.load
    if lam == 0:
        return always_empty()
    centre, focus = (lam + 2) / (lam**2 + 4), 2 * math.sqrt(lam) / (lam**2 + 4)
    domain = Ellipse(nodes, math.acosh(centre / focus))
    y = centre + focus * domain.contour.nodes
    x = 2 * y.real / (lam + 2)
    exponent = dirichlet(domain, np.angle(2 + lam * y - lam**2 * x))
    found = ShortestQueueEllipse(lam, centre, focus, domain, exponent)
    noise = domain.contour.roughness(np.exp(1j * exponent.numerator))
    advice = "Raise nodes." if noise > 1e-14 else ""
    return result_from_boundaries(model.load, found.g, found.diagonal, found, noise, advice, tol)
