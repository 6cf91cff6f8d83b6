"""A walk with no interior step north, north-east or east, as series of product forms."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial as poly

from qlib import validate
from qlib.errors import LimitError, MethodError
from qlib.laws import ProductForms
from qlib.methods.shared.residuals import balance_near_origin
from qlib.methods.shared.walk_equation import (
    StepPolynomial,
    WalkEquation,
    common_zeros,
    walk_obstacle,
)
from qlib.models.quarter_plane import QuarterPlaneWalk
from qlib.numerics import EPS
from qlib.numerics.boundary import null_vector
from qlib.registry import method
from qlib.solution import Result

_MAX_CORNER = 24

#: A weight, the factors ``(alpha, beta)``, and the state at which they start to apply.
Piece = tuple[float, tuple[float, float], tuple[int, int]]


@dataclass(frozen=True)
class WalkSeries:
    """The series that make up the distribution outside a square at the origin.

    Attributes
    ----------
    series
        For each series, a row ``(c, alpha, beta)`` for each term ``c alpha**m beta**n``. Their
        sum is the probability of an interior state outside the square.
    corner
        The side of the square, in which the series need not converge.
    """

    series: list[np.ndarray]
    corner: int


def _value(p: StepPolynomial, x: float, y: float) -> float:
    return float(poly.polyval2d(x, y, p.coefficients))


def _partner(equation: WalkEquation, x: float, y: float) -> float:
    c, _, a = poly.polyval(x, equation.inner.coefficients)
    return c / a / y


def _starts(equation: WalkEquation) -> Iterator[tuple[float, float]]:
    """Yield the reciprocal factors of the product forms that satisfy the horizontal equations.

    A product form does so if ``h`` is 0 at its partner, which must be the smaller of the two.
    """
    for x in common_zeros(equation.inner, equation.h):
        if abs(x) > 1 + 1e-10 and abs(x.imag) < 1e-7 * abs(x):
            # Only the larger root comes out with all its digits, so the smaller is found from it.
            y = max(poly.polyroots(poly.polyval(x.real, equation.inner.coefficients)), key=abs).real
            small = np.asarray(_partner(equation, x.real, y))
            if equation.h.vanishes(x.real - 1, small - 1):
                yield x.real, y


def _terms(equation: WalkEquation, x: float, y: float) -> Iterator[tuple[float, float, float]]:
    """Yield ``(c, alpha, beta)`` for a start and for the terms that mend each axis in turn."""
    c, point, sides = 1.0, [x, y], (equation, equation.mirrored)
    for i in itertools.count(1):
        yield c, 1 / point[0], 1 / point[1]
        side, (along, across) = sides[i % 2], point[:: 1 - 2 * (i % 2)]
        point[1 - i % 2] = new = _partner(side, along, across)
        c *= -_value(side.h, along, new) / _value(side.h, along, across)


def _series(
    equation: WalkEquation, start: tuple[float, float], corner: int, tol: float, most: int
) -> np.ndarray | None:
    """Return enough terms for the states outside the square, or ``None`` if they do not decay."""
    terms, sizes = [], []
    for c, alpha, beta in _terms(equation, *start):
        terms.append((c, alpha, beta))
        sizes.append(abs(c) * max(abs(alpha), abs(beta)) ** corner)
        if max(sizes[-2:]) < tol * sizes[0] or c == 0:
            return np.array(terms)
        if min(abs(alpha), abs(beta)) < 1e-70 or sizes[-1] > 1e3 * max(sizes[:2]):
            return None
        if len(terms) >= most:
            raise LimitError(f"a series needs more than {most:,} terms: raise max_terms")
    return None


def _pieces(equation: WalkEquation, terms: np.ndarray, corner: int) -> Iterator[Piece]:
    """Cut the terms into geometric pieces that cover the states outside the square."""

    def on_axis(side: WalkEquation, factor: float) -> float:
        """Return the axis's probability over the interior formula, so that as much flows up."""
        up = [
            poly.polyval(1 / factor, p.coefficients[:, k])
            for p, k in [(side.inner, 2), (side.h, 1)]
        ]
        return up[0] / up[1]

    for c, alpha, beta in terms.tolist():
        east, north = c * alpha**corner / (1 - alpha), c * beta**corner / (1 - beta)
        yield east * on_axis(equation, alpha), (alpha, 0), (corner, 0)
        yield north * on_axis(equation.mirrored, beta), (0, beta), (0, corner)
        yield east * beta / (1 - beta), (alpha, beta), (corner, 1)
        for m in range(1, corner):
            yield north * alpha**m, (0, beta), (m, corner)


def _join(
    equation: WalkEquation, series: list[np.ndarray], corner: int
) -> tuple[ProductForms, np.ndarray, float]:
    """Find the square, and each series' coefficient, from the balance equations near it."""
    laws = [ProductForms(*zip(*_pieces(equation, s, corner), strict=True)) for s in series]
    side = corner + 3
    states = np.indices((side, side)).reshape(2, -1).T
    square = (states < corner).all(axis=1)
    masses = [float(abs(law.weights).sum()) for law in laws]
    columns = [law.pmf(states) / mass for law, mass in zip(laws, masses, strict=True)]
    values = np.column_stack([np.eye(side**2)[:, square], *columns])
    net = np.zeros((side + 1, side + 1, values.shape[1]))
    for state, row in zip(map(tuple, states.tolist()), values, strict=True):
        for target, rate in equation.walk.transitions(state):
            net[target] += rate * row
            net[state] -= rate * row
    rows = net[: side - 1, : side - 1].reshape(-1, values.shape[1]) / sum(
        equation.walk.interior.values()
    )
    totals = [law.weights.sum() / mass for law, mass in zip(laws, masses, strict=True)]
    c, residual = null_vector(rows, np.append(np.ones(corner**2), totals))
    atoms, shares = c[: corner**2], c[corner**2 :] / masses
    law = ProductForms(
        np.concatenate([atoms, *(k * law.weights for k, law in zip(shares, laws, strict=True))]),
        np.vstack([np.zeros((corner**2, 2)), *(law.factors for law in laws)]),
        np.vstack([states[square], *(law.shifts for law in laws)]),
    )
    return law, shares, residual / abs(rows * c).max()


def _obstacle(walk: QuarterPlaneWalk) -> str | None:
    if not walk.nearest_neighbour or any(dx + dy > 0 for dx, dy in walk.interior):
        return "it needs steps to neighbours, and no interior step north, north-east or east"
    if not {(1, -1), (-1, 1)} <= walk.interior.keys():
        return "it needs interior steps to both the north-west and the south-east"
    if not (any(dy for _, dy in walk.horizontal) and any(dx for dx, _ in walk.vertical)):
        return "it needs a step into the interior from each axis"
    return walk_obstacle(walk)


@method(
    "compensation",
    QuarterPlaneWalk,
    rank=39,
    obstacle=_obstacle,
    scope="steps to neighbours; none north, north-east or east in the interior",
)
def compensation(model: QuarterPlaneWalk, *, tol: float = 1e-10, max_terms: int = 10_000) -> Result:
    """Solve a walk by up to four series of product forms.

    Each series starts from a product form that satisfies the equations on one axis. The series
    may diverge near the origin, so the states in a square there are solved for directly.

    Parameters
    ----------
    model
        A stable walk with no interior step north, north-east or east.
    tol
        Error allowed, relative to each mean.
    max_terms
        The most terms in each series.

    Returns
    -------
    Result
        With `WalkSeries`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.2, after Adan, Wessels and Zijm.
    """
    max_terms = validate.integer("max_terms", max_terms, 2)
    equation = WalkEquation(model)
    starts = [(side, s) for side in (equation, equation.mirrored) for s in _starts(side)]
    found = []
    for corner in range(3, _MAX_CORNER):
        grown = [_series(side, start, corner, tol * 1e-6, max_terms) for side, start in starts]
        series = [
            terms if side is equation else terms[:, [0, 2, 1]]
            for terms, (side, _) in zip(grown, starts, strict=True)
            if terms is not None
        ]
        if len(series) == len(starts):
            found.append((*_join(equation, series, corner), series, corner))
        if len(found) == 2:  # two squares give two answers, whose difference shows the error
            break
    else:
        raise MethodError("the series diverge far from the origin: use integral_equation")
    (before, *_), (law, shares, residual, series, corner) = found
    mean = law.mean()
    noise = 20 * (residual + EPS * abs(law.weights).sum()) * abs(mean) * (1 + abs(mean).max())
    scaled = [terms * [k, 1, 1] for terms, k in zip(series, shares, strict=True)]
    error = 3 * abs(mean - before.mean()) + noise
    # The square reaches past the equations that `_join` has solved.
    checks = [balance_near_origin(model, law, tol, side=corner + 4)]
    details = WalkSeries(scaled, corner)
    return Result(law, error, details, advice="Try integral_equation.", checks=checks)
