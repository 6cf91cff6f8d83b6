"""What the exact methods for two shortest queues share: their scope and a functional equation.

Take the service rates as 1, let ``m`` be the shorter length and ``n`` the difference, and let

    G(x, y) = E[x**m y**n; n > 0],   D(x) = E[x**m; n = 0],   g(y) = G(0, y) + 2 D(0).

With ``K(x, y) = x (1 + lam x) - (lam + 2) x y + y**2``, the balance equations say that

    K(x, y) G(x, y) = y (y - x) g(y) - y (lam x (y - 1) + 2 (y - x)) D(x).

Where ``K`` is 0 this becomes ``g(y) = (2 + lam y - lam**2 x) D(x)``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qlib.laws import Tabulated, Transform
from qlib.methods.shared.residuals import AT_ZEROS, vanishing
from qlib.models.shorter_queue_polling import ShorterQueuePolling
from qlib.models.shortest_queue import ShortestQueue
from qlib.numerics import EPS
from qlib.numerics.contour import quotient
from qlib.solution import Check, Result

Function = Callable[[np.ndarray], np.ndarray]

_ALONG_SLIT = np.array([0.11, 0.37, 0.63, 0.89])  # spread out, and none of them under a node


def too_light(model: ShortestQueue | ShorterQueuePolling) -> str | None:
    """Return an obstacle if powers of the load would leave the range of floats."""
    return "at a load below 1e-12 its terms underflow" if 0 < model.load < 1e-12 else None


def two_servers(model: ShortestQueue) -> str | None:
    """Return an obstacle unless arrivals join the shorter of two queues."""
    if model.queues != 2:
        return f"it needs 2 servers, not {model.queues}"
    if model.rule != "shortest" and not model.symmetric:
        return "with unequal rates it needs rule='shortest'"
    if max(model.service_rates) > 2e6 * min(model.service_rates):
        return "with rates more than 2e6 times apart its terms lose their digits"
    return model.classical_obstacle() or too_light(model)


def unequal_rates(model: ShortestQueue) -> str | None:
    """Return the reason why a method for equal servers does not apply, or ``None``."""
    return model.classical_obstacle() or (
        None if model.symmetric else "it needs equal service rates"
    )


def two_equal_servers(model: ShortestQueue) -> str | None:
    """Return an obstacle unless there are two servers with one rate."""
    return (unequal_rates(model) if model.queues == 2 else None) or two_servers(model)


def always_empty() -> Result:
    """Return the result for two queues with no arrivals."""
    return Result(Tabulated([[0, 0]], [1.0]), 0.0)


def _check(lam: float, g: Function, diagonal: Function, tol: float) -> Check:
    """Test that the right side is 0 at both zeros ``y`` over some ``x`` where they are conjugate.

    Elsewhere a method may have used the equation itself to continue ``g``.
    """
    x = _ALONG_SLIT * 4 / (lam**2 + 4) + 0j
    middle = (lam + 2) * x / 2
    y = middle + np.array([[1j], [-1j]]) * np.sqrt(x * (1 + lam * x) - middle**2)
    terms = [(y - x) * g(y), -(lam * x * (y - 1) + 2 * (y - x)) * diagonal(x)]
    return vanishing(AT_ZEROS, terms, tol)


def result_from_boundaries(
    load: float,
    g: Function,
    diagonal: Function,
    details: Any,
    noise: float = 0.0,
    advice: str = "",
    tol: float = 0.0,
) -> Result:
    """Return the law that follows from ``g`` and ``D``, whose relative error is ``noise``."""
    lam = 2 * load

    def parts(z0: np.ndarray, z1: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the parts of ``G(z0 z1, z0) / z0``, with a factor ``z0`` cancelled."""
        u, v = z0 - 1, z1 - 1
        tied = diagonal(z0 * z1)
        top = np.array([-v * g(z0), 2 * v * tied, -lam * z1 * u * tied])
        bottom = np.array([lam * z0 * z1 * v, -2 * u * v, -u, -v])
        return top.sum(axis=0), abs(top).sum(axis=0), bottom.sum(axis=0), abs(bottom).sum(axis=0)

    def pgf(z0: np.ndarray, z1: np.ndarray) -> np.ndarray:
        z0, z1 = np.broadcast_arrays(z0, z1)
        total = diagonal(z0 * z1)
        for a, b in (z0, z1), (z1, z0):
            total = total + a * quotient(parts, (a, b), (1 / load - abs(a), 1 / load - abs(b))) / 2
        return total

    law = Transform(pgf, [1 / load] * 2)
    error = law.mean_error() + law.mean() * (8 * noise + 4 * EPS / (1 - load))
    advice, checks = advice or "Rounding allows no better.", [_check(lam, g, diagonal, tol)]
    return Result(law, error, details, advice=advice, checks=checks)
