"""Restricted processor sharing of two classes, as a Riemann-Hilbert problem on a circle.

Once both classes are at their limits, the queues are independent, with service rates ``a`` and
``b``. Let ``F(x, y)`` generate the probabilities of that quadrant, counted from its corner, and let
``H(x) = F(x, 0)`` and ``V(y) = F(0, y)``. With ``H'`` and ``V'`` for the row and the column just
outside,

    K(x, y) F(x, y) = rate1 H'(x) - b H(x) / y + rate0 V'(y) - a V(y) / x.

The balance equations of the strip under the quadrant give ``H'`` in terms of ``H`` and of the
probabilities in the box between the two strips. Those are the unknown constants.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from qlib import validate
from qlib.errors import LimitError
from qlib.methods.boundary_value.sharing_regions import Side, box_equations, sharing_law
from qlib.methods.shared.quotient_law import ExpandedLaw, settle
from qlib.methods.shared.residuals import balance_near_origin
from qlib.models.restricted_sharing import RestrictedSharing
from qlib.numerics.boundary import (
    Circle,
    DiskBasis,
    doublings,
    null_vector,
    riemann_hilbert,
    secant,
)
from qlib.registry import method
from qlib.solution import Result


class CircleProblem:
    """The Riemann-Hilbert problem for the edge of the strip ``near``.

    While ``x`` is on the circle, ``y`` and ``V(y)`` are real. The edge has no pole inside.

    Attributes
    ----------
    radius : float
        Of the circle; above 1.
    family : Family
        The solutions, in the variable `psi`, with a column for each column of ``box``.
    """

    def __init__(self, near: Side, far: Side, box: np.ndarray, count: int) -> None:
        self.radius = radius = math.sqrt(near.own[-1] / near.rate)
        # This centre draws the nodes towards the real axis, where the singularities are close.
        self._centre = 2 / (1 + math.sqrt(1 - 1 / radius)) - 1
        circle = Circle(count)
        w = circle.contour.nodes
        x = radius * (w + self._centre) / (1 + self._centre * w)
        y = near.root(x).real
        (of_h, rest), (of_v, more) = near.terms(x, y, box), far.terms(y, x, box)
        turn = 1j * np.sign(far.pivots(y)).prod(axis=0) * np.exp(-1j * np.angle(of_v))

        def mirrored(x: np.ndarray) -> np.ndarray:
            return radius * far.across / far.pivots(near.root(x))[-1] - x / radius

        # The factor of V can have a zero close to the circle, which is best divided out.
        with np.errstate(all="ignore"):  # a search that strays is caught by its residual
            zero = secant(mirrored, [radius + 0j], [radius + 1e-6j * (radius - 1)], 30)
            close = (abs(mirrored(zero)) < 1e-12) & (abs(zero - radius) < 0.2 * (radius - 1))
        right, poles = -(turn[:, None] * (rest + more)).real, self.psi(zero[close].real).tolist()
        self.family = riemann_hilbert(circle, turn * of_h, right, poles)

    def psi(self, x: np.ndarray) -> np.ndarray:
        """Map the inside of the circle onto the unit disk."""
        return (x - self.radius * self._centre) / (self.radius - self._centre * x)


def _gaps(model: RestrictedSharing) -> list[float]:
    """Bound the radii of convergence by the total work, and by the slowest service of a class."""
    rates, speeds = np.array(model.arrival_rates), np.array(model.service_rates)
    most = speeds.min() - rates[speeds.argmin()]
    decay = optimize.brentq(lambda s: sum(rates / (speeds - s)) - 1, 0, most, xtol=1e-14 * most)
    slowest = speeds * model.limits / sum(model.limits)
    return np.maximum(decay / (speeds - decay), slowest / rates - 1).clip(max=4).tolist()


def _obstacle(model: RestrictedSharing) -> str | None:
    usable = model.queues == 2 and all(model.arrival_rates)
    return None if usable else "it needs two classes, both with arrivals"


@method("boundary_value", RestrictedSharing, rank=36, obstacle=_obstacle, scope="two classes")
def boundary_value(
    model: RestrictedSharing, *, tol: float = 1e-10, max_nodes: int = 8192, max_unknowns: int = 500
) -> Result:
    """Solve restricted sharing by a Riemann-Hilbert problem and a finite linear system.

    The problem gives one edge of the quadrant as a linear form in the probabilities of the box.
    These are then fixed by their own balance equations, and by the absence of poles in the unit
    disk from every row of the two strips.

    Parameters
    ----------
    model
        Two stable classes.
    tol
        Error allowed, relative to each mean.
    max_nodes
        The most nodes on the circle.
    max_unknowns
        The most states in the box, which has ``limit + 1`` along each side.

    Returns
    -------
    Result
        With `ContourDetails`, whose ``problem`` is a `CircleProblem`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 4.3, after Fayolle, King and Mitrani.
    """
    max_nodes = validate.integer("max_nodes", max_nodes, 16)
    states = math.prod(limit + 1 for limit in model.limits)
    if states > validate.integer("max_unknowns", max_unknowns, 1):
        raise LimitError(f"these limits need {states:,} unknowns: raise max_unknowns")
    sides, gaps = [Side(model, 0), Side(model, 1)], _gaps(model)
    # In a stable model one class or both drain in the quadrant, so its circle holds the unit disk.
    i = int(np.argmax([side.own[-1] / side.rate for side in sides]))
    near, far = sides[i], sides[1 - i]
    equations, sizes = box_equations(model)

    def attempt(size: int) -> tuple[ExpandedLaw, CircleProblem]:
        box = np.diag(sizes)[:, :-1]  # the far corner is in the quadrant
        problem = CircleProblem(near, far, box, size & -2)
        family = problem.family
        free = family.homogeneous.numerator.shape[1]
        box = np.pad(box, [(0, 0), (0, free)])
        bases = [DiskBasis(1 + gap, 5 * size.bit_length() - 20) for gap in gaps]

        def edge(x: np.ndarray) -> np.ndarray:
            w = problem.psi(x)
            return np.hstack([family.particular(w), sizes[-1] * family.homogeneous(w)])

        y = bases[1 - i].nodes
        x = far.root(y)
        (of_h, rest), (of_v, more) = near.terms(x, y, box), far.terms(y, x, box)
        edges = {
            i: edge(bases[i].nodes),
            1 - i: -(of_h[:, None] * edge(x) + rest + more) / of_v[:, None],
        }
        blocks = [(row[None], row) for row in equations @ box]
        if len(family.conditions):
            blocks.append((family.conditions, family.particular.numerator))
        tables: list[list[np.ndarray]] = [[], []]
        for k, (side, basis) in enumerate(zip(sides, bases, strict=True)):
            for values in side.rows(basis.nodes, edges[k], box):
                table, misfit = basis.fit(values)
                tables[k].append(table)
                blocks.append((misfit, values))
        rows = np.vstack([block / abs(scale).max() for block, scale in blocks])
        c, residual = null_vector(rows, box[0])
        series = [[b.series(t @ c) for t in found] for b, found in zip(bases, tables, strict=True)]
        law = sharing_law(sides, series, box @ c, gaps, residual / abs(c).max())
        # The mean work is that of any single-server queue, which shows what rounding has done.
        mean, speeds = abs(law.mean()), np.array(model.service_rates)
        miss = (1 - model.load) * (mean @ (1 / speeds)) / (speeds**-2.0 @ model.arrival_rates) - 1
        law.residual = max(law.residual, abs(miss) / (2 + 2 * mean.max()))
        return law, problem

    result = settle(attempt, doublings(32, max_nodes), tol, "max_nodes")
    # The kernel's zeros test the strips and the quadrant, but not the box.
    return replace(result, checks=[*result.checks, balance_near_origin(model, result.law, tol, 2)])
