"""Flatto's generating function for two symmetric queues with preemptive priority for the longer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws import Discrete, ProductForms, Transform
from qlib.methods.shared.residuals import balance_near_origin
from qlib.models.longest_queue import LongestQueue
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Result


@dataclass(frozen=True)
class FlattoDetails:
    """The solution of the functional equation, in the shorter length and the difference.

    Attributes
    ----------
    load : float
        The only parameter, with time measured in mean service times.
    """

    load: float

    def kernel(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the kernel ``K(x, y)``."""
        x, y = np.asarray(x), np.asarray(y)
        return self.load / 2 * (y * y + x) - (1 + self.load) * y + 1

    def _radical(self, x: ArrayLike) -> np.ndarray:
        return np.sqrt(1 + self.load**2 * (1 - np.asarray(x)))

    def root(self, x: ArrayLike) -> np.ndarray:
        """Return the smaller ``y`` at which the kernel is 0."""
        return (2 + self.load * np.asarray(x)) / (1 + self.load + self._radical(x))

    def f(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return ``E[x**shorter * y**difference]``, with the kernel's small zero divided out."""
        rho, s, x, y = self.load, self._radical(x), np.asarray(x), np.asarray(y)
        common = (1 - rho) * (s + rho) / ((1 - rho**2 * x) * (1 + rho + s))
        return common * (1 - rho + s + 2 * rho * (1 + s) * y / (1 + rho + s - rho * y))

    def pgf(self, z0: np.ndarray, z1: np.ndarray) -> np.ndarray:
        """Return the generating function of the two queues; either is as likely to be longer."""
        return (self.f(z0 * z1, z0) + self.f(z0 * z1, z1)) / 2


class _Law(Transform):
    def __init__(self, found: FlattoDetails) -> None:
        super().__init__(found.pgf, [1 / found.load] * 2)
        # With the other variable held at 1 the series converges further.
        decay = max(found.load**2, found.load / 2)
        self._alone = Transform(lambda z: found.pgf(z, np.ones(())), [1 / decay])

    def marginal(self, i: int) -> Discrete:
        return self._alone.marginal(0)


def _obstacle(model: LongestQueue) -> str | None:
    if model.queues == 2 and model.preemptive and model.symmetric and model.exponential:
        return None
    return "it needs two queues with equal rates, exponential service, even ties and preemption"


@method(
    "generating_function",
    LongestQueue,
    rank=10,
    obstacle=_obstacle,
    scope="two symmetric queues, preemptive, exponential",
)
def generating_function(model: LongestQueue, *, tol: float = 1e-10) -> Result:
    """Solve the functional equation by putting in the small zero of its kernel.

    The shorter queue shrinks only when the two are equal, so the equation has one unknown
    boundary function, and one zero determines it.

    Parameters
    ----------
    model
        Two symmetric queues with exponential service and preemption.
    tol
        Error allowed, relative to each mean. The formula is closed, so only rounding counts.

    Returns
    -------
    Result
        With `FlattoDetails`.

    References
    ----------
    Flatto, as reported by Adan, Boxma and Resing (2001), section 3.4.
    """
    found, rho = FlattoDetails(model.load), model.load
    if rho < 1e-100:  # the chance of two jobs is lost in rounding
        law = ProductForms([1], [[rho / 2, rho / 2]])
        return Result(law, EPS * law.mean(), found)
    transform = _Law(found)
    error = transform.mean_error() + 2 * EPS * transform.mean() / (1 - rho)
    checks = [balance_near_origin(model, transform, tol, side=2)]
    return Result(transform, error, found, advice="Rounding allows no better.", checks=checks)
