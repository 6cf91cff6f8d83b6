"""A walk in the quarter plane as a pair of Fredholm equations on the unit circle."""

from typing import Any

import numpy as np

from qlib import validate
from qlib.errors import LimitError
from qlib.methods.shared.walk_equation import WalkEquation, walk_obstacle
from qlib.methods.shared.walk_law import Boundaries, settle
from qlib.models.quarter_plane import QuarterPlaneWalk
from qlib.numerics.boundary import DiskBasis, doublings, null_vector
from qlib.registry import method
from qlib.solution import Result


def collocate(equation: WalkEquation, rounds: int) -> Boundaries:
    """Impose the functional equation at the small zeros over the nodes of both unit circles."""
    first, second = (DiskBasis(radius, rounds) for radius in equation.radii[0])
    u = np.concatenate([first.offsets, equation.mirrored.small_zero(second.offsets)])
    w = np.concatenate([equation.small_zero(first.offsets), second.offsets])
    rows = equation.rows(u, w, first.matrix(u), second.matrix(w))
    # Every basis function is 1 at 1, so this fixes the total flow out of the boundary states.
    flow = np.repeat(equation.flows, [len(first), len(second), 1])
    c, residual = null_vector(rows, flow)
    return Boundaries(
        first.series(c[: len(first)]), second.series(c[len(first) : -1]), c[-1], residual
    )


@method(
    "integral_equation",
    QuarterPlaneWalk,
    rank=33,
    obstacle=walk_obstacle,
    scope="a drift in the interior; any jumps up and right",
)
def integral_equation(
    model: QuarterPlaneWalk, *, tol: float = 1e-10, max_unknowns: int = 1200
) -> Result:
    """Solve a walk through the kernel's zeros over the two unit circles.

    For each ``x`` on the unit circle the kernel has one zero ``y`` in the unit disk. There the
    functional equation gives ``g0(x)`` in terms of ``g1(y)``, which is a Cauchy integral of
    ``g1`` over the circle. With its mirror image this is a Fredholm system. Both functions are
    expanded in rational functions whose Cauchy integrals are known, and the system is solved by
    least squares. It needs neither a conformal map nor an index.

    Parameters
    ----------
    model
        A stable walk; it may jump any distance up and to the right.
    tol
        Error allowed, relative to each mean.
    max_unknowns
        The most coefficients in the two expansions together.

    Returns
    -------
    Result
        With `WalkDetails`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 4.3, after Cohen.
    """
    max_unknowns = validate.integer("max_unknowns", max_unknowns, 1)
    equation = WalkEquation(model)
    per_round = sum(len(DiskBasis(radius, 1)) for radius in equation.radii[0])
    if max_unknowns < 4 * per_round:
        raise LimitError(f"this walk needs {4 * per_round} unknowns or more: raise max_unknowns")

    def attempt(rounds: int) -> tuple[Boundaries, int, Any]:
        return collocate(equation, rounds), rounds * per_round, None

    return settle(equation, attempt, doublings(4, max_unknowns // per_round), tol, "max_unknowns")
