"""The 2x2 switch as two alternating series of product forms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qlib import validate
from qlib.laws import ProductForms
from qlib.methods.shared.residuals import balance_near_origin
from qlib.models import Switch
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Result


@dataclass(frozen=True)
class Series:
    """One series of terms ``weight * (1 - alpha) * alpha**m * (1 - beta) * beta**n``.

    Attributes
    ----------
    weights
        1, -1, 1, ..., in the order in which the terms are added.
    factors
        A row ``(alpha, beta)`` for each term. Successive rows share one of the two.
    """

    weights: np.ndarray
    factors: np.ndarray

    def partial_sum(self, m: ArrayLike, n: ArrayLike, terms: int | None = None) -> np.ndarray:
        """Return the sum of the first ``terms`` terms (by default all) at the states given."""
        alpha, beta = self.factors[:terms].T
        m, n = np.asarray(m)[..., None], np.asarray(n)[..., None]
        return ((1 - alpha) * alpha**m * (1 - beta) * beta**n) @ self.weights[:terms]


@dataclass(frozen=True)
class SwitchSeries:
    """The two series; away from the origin, their sum is the distribution.

    Attributes
    ----------
    horizontal, vertical
        The `Series` whose first term satisfies the equations on that axis.
    """

    horizontal: Series
    vertical: Series


def _series(q: dict[tuple[int, int], float], smallest: np.ndarray, max_terms: int) -> Series:
    """Build the horizontal series until the next factors would be below ``smallest``.

    On the curve of product forms each factor has two partners, and their product is known.
    """

    def next_alpha(alpha: float, beta: float) -> float:
        return q[1, -1] * beta / (q[-1, 1] + q[-1, 0] * beta + q[-1, -1] * beta**2) * beta / alpha

    def next_beta(alpha: float, beta: float) -> float:
        return (
            q[-1, 1] * alpha / (q[1, -1] + q[0, -1] * alpha + q[-1, -1] * alpha**2) * alpha / beta
        )

    # The first term is the other partner of the alpha that goes with beta = 1.
    alpha, beta = q[1, -1] and q[1, -1] / (q[-1, 1] + q[-1, 0] + q[-1, -1]), 1.0
    factors: list[tuple[float, float]] = []
    while not factors or (len(factors) + 2 <= max_terms and ((alpha, beta) > smallest).any()):
        beta = alpha and next_beta(alpha, beta)
        factors.append((alpha, beta))
        alpha = beta and next_alpha(alpha, beta)
        factors.append((alpha, beta))
    return Series(np.resize([1.0, -1.0], len(factors)), np.array(factors))


@method("compensation", Switch, rank=10)
def compensation(model: Switch, *, tol: float = 1e-10, max_terms: int = 100_000) -> Result:
    """Solve the switch by adding product forms that mend each boundary in turn.

    Parameters
    ----------
    model
        Any stable switch.
    tol
        Error allowed, relative to each mean.
    max_terms
        The most terms in each of the two series.

    Returns
    -------
    Result
        With `SwitchSeries`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.2, equations (2.7) to (2.13).
    """
    max_terms = validate.integer("max_terms", max_terms, 2)
    steps = model.steps
    mirrored = {(dn, dm): p for (dm, dn), p in steps.items()}
    # A queue's first factor is at least its collision probability, and its mean is larger still.
    smallest = tol / 100 * model.collisions
    horizontal = _series(steps, smallest, max_terms)
    flipped = _series(mirrored, smallest[::-1], max_terms)
    vertical = Series(flipped.weights, flipped.factors[:, ::-1])
    # Each pair of terms sums to 0 over all states, so the origin gets a further mass of 1.
    law = ProductForms(
        np.concatenate([[1.0], horizontal.weights, vertical.weights]),
        np.concatenate([[[0.0, 0.0]], horizontal.factors, vertical.factors]),
    )
    # The series for a mean telescopes: what is missing is the last term's own mean.
    last = np.array([horizontal.factors[-1, 0], vertical.factors[-1, 1]])
    mean = law.mean()
    rounding = EPS * mean * (8 * (1 + mean) + np.sqrt(len(law.weights)))
    missing = last / (1 - last)
    # A series that was cut short is known to miss the equations, and its error is known too.
    checks = [] if (missing > tol * abs(mean)).any() else [balance_near_origin(model, law, tol)]
    limited = max(len(horizontal.weights), len(vertical.weights)) + 2 > max_terms
    return Result(
        law,
        missing + rounding,
        SwitchSeries(horizontal, vertical),
        advice="Raise max_terms." if limited else "Rounding allows no better.",
        checks=checks,
    )
