"""A nearest-neighbour walk in the quarter plane as two Riemann-Hilbert problems."""

from functools import cached_property
from typing import Any

import numpy as np

from qlib import validate
from qlib.errors import MethodError
from qlib.methods.boundary_value.half_plane import has_rational_g0, solve_half_plane
from qlib.methods.shared.walk_equation import WalkEquation, common_zeros, walk_obstacle
from qlib.methods.shared.walk_law import Boundaries, settle
from qlib.models.quarter_plane import QuarterPlaneWalk
from qlib.numerics.boundary import (
    Biquadratic,
    DiskBasis,
    Ellipse,
    angles,
    doublings,
    null_vector,
    riemann_hilbert,
    secant,
)
from qlib.registry import method
from qlib.solution import Result

_MAX_REFLECTIONS = 100


class AxisProblem:
    """The Riemann-Hilbert problem for ``g0``; the mirrored equation gives that for ``g1``.

    While ``y`` lies on its slit, ``g1(y)`` is real and ``x`` lies on a closed contour. There
    ``Im((h g0 + o p00) / v) = 0``. An elliptic integral maps the contour onto an ellipse.

    Attributes
    ----------
    kernel : Biquadratic
        With the branch points and the contour.
    domain : Ellipse
        The image of the contour's inside under ``kernel.slit.flatten``.
    poles : list of complex
        The points of that image at which ``g0`` was allowed a pole.
    family : Family
        The solutions, with the index.
    """

    def __init__(self, equation: WalkEquation, kernel: Biquadratic, count: int) -> None:
        self.equation, self.kernel = equation, kernel
        self.domain = Ellipse(count, kernel.depth)
        x, y = kernel.contour(angles(count))
        h, v, o = (p(x - 1, y - 1) for p in (equation.h, equation.v, equation.o))
        nodes, self.poles = self.domain.contour.nodes, self._candidates()
        for node, side in [(0, 1), (count // 2, -1)]:
            # h / v is real at a vertex of the ellipse, unless a zero there turns it by 90 degrees.
            turned = h[node] / v[node] / np.prod(nodes[node] - np.array(self.poles))
            self.poles += [side * np.cosh(kernel.depth)] * int(abs(turned.imag) > abs(turned.real))
        self.family = riemann_hilbert(self.domain, 1j * h / v, (o / v).imag, self.poles)
        self.free = self.family.homogeneous.numerator.shape[1]

    def _candidates(self) -> list[complex]:
        """Return the possible poles of ``g0``, and the zeros that would slow the quadrature.

        A needless pole does no harm: the conditions that fix the constants remove it.
        """
        e, kernel, mirrored = self.equation, self.kernel, self.kernel.mirrored
        close, found = min(kernel.depth / 2, 0.3), []
        for x in common_zeros(e.inner, e.h):
            y = kernel.roots(x)[0]
            if np.isfinite(y) and e.h.vanishes(x - 1, y - 1):
                enclosed = abs(x) > 1 and kernel.slit.depth(x) < kernel.depth
                found += [x] * int(enclosed or mirrored.slit.depth(y) < close)
        for y in common_zeros(e.mirrored.inner, e.mirrored.h):
            pair = np.array(mirrored.roots(y))
            if np.isfinite(pair).all() and mirrored.slit.depth(y) < close:
                # The other root is the mirror image, in the contour, of the zero of v.
                found += pair[::-1][e.v.vanishes(pair - 1, y - 1)].tolist()
        x = 1e8j * np.array([1, 10]) / max(abs(kernel.slit.near), 1e-8)
        y = kernel.roots(x)[0]
        if abs(kernel.slit.depth(x[1]) - kernel.depth) < close:  # infinity is near the contour
            sizes = abs(e.h(x - 1, y - 1) / e.v(x - 1, y - 1))
            order = round(np.log10(sizes[1] / sizes[0]))
            found += [mirrored.roots(y[1])[0] if order > 0 else x[1]] * abs(order)
        return kernel.slit.flatten(np.array(found)).tolist()

    def solutions(self, x: np.ndarray) -> np.ndarray:
        """Return, inside the contour, a column for each free constant and then one for ``p00``."""
        s = self.kernel.slit.flatten(x)
        return np.column_stack([self.family.homogeneous(s), self.family.particular(s)])


class Pair:
    """The two problems. The unknowns are the free constants of each in turn, and ``p00``."""

    def __init__(self, equation: WalkEquation, kernel: Biquadratic, count: int) -> None:
        self.problems = (
            AxisProblem(equation, kernel, count),
            AxisProblem(equation.mirrored, kernel.mirrored, count),
        )
        first, second = (problem.free for problem in self.problems)
        unit = np.eye(first + second + 1)
        self.p00 = unit[-1]
        self._own = unit[[*range(first), -1]], unit[first:]

    def g(self, i: int, u: np.ndarray, reflections: int = 0) -> np.ndarray:
        """Return ``g0`` or ``g1`` at ``1 + u``, as a linear form in the unknowns.

        Outside the contour the functional equation gives it from the other function, at a point
        whose depth is less by that of the contour.
        """
        problem, x = self.problems[i], 1 + u
        values = np.zeros((len(x), len(self.p00)), dtype=complex)
        inside = problem.kernel.slit.depth(x) <= problem.kernel.depth * (1 + 1e-9)
        values[inside] = problem.solutions(x[inside]) @ self._own[i]
        if not inside.all():
            if reflections > _MAX_REFLECTIONS:
                raise MethodError("the contour is too thin to continue from: use integral_equation")
            e, u, w = problem.equation, u[~inside], problem.kernel.roots(x[~inside])[0] - 1
            w = secant(lambda w: e.inner(u, w), w, w + 1e-9, steps=2)  # keep digits near (1, 1)
            h, v, o = (p(u, w)[:, None] for p in (e.h, e.v, e.o))
            values[~inside] = -(v * self.g(1 - i, w, reflections + 1) + o * self.p00) / h
        return values

    @cached_property
    def coupling(self) -> np.ndarray:
        """The functional equation on the loop half-way between slit and contour, in both planes."""
        e, kernel = self.problems[0].equation, self.problems[0].kernel
        t, half = angles(48), kernel.depth / 2
        x, y = kernel.slit.point(t, half), kernel.mirrored.slit.point(-t, half)
        h, v, o = (p(x - 1, y - 1)[:, None] for p in (e.h, e.v, e.o))
        rows = h * self.g(0, x - 1) + v * self.g(1, y - 1) + o * self.p00
        return rows / (np.hstack([abs(h), abs(v), abs(o)]) @ (1 / e.flows))[:, None]


def solve_pair(equation: WalkEquation, pair: Pair, rounds: int) -> Boundaries:
    """Fix the constants so that the two functions match and have no pole in the unit disk."""
    bases = [DiskBasis(radius, rounds) for radius in equation.radii[0]]
    fits = [basis.fit(pair.g(i, basis.offsets)) for i, basis in enumerate(bases)]
    (first, miss0), (second, miss1) = fits
    flows = equation.flows
    rows = np.vstack([pair.coupling, flows[0] * miss0, flows[1] * miss1])
    c, residual = null_vector(rows, flows @ [first.sum(axis=0), second.sum(axis=0), pair.p00])
    return Boundaries(bases[0].series(first @ c), bases[1].series(second @ c), c[-1], residual)


def _obstacle(walk: QuarterPlaneWalk) -> str | None:
    if not walk.nearest_neighbour:
        return "it needs steps to neighbours"
    rational = has_rational_g0(walk) or has_rational_g0(walk.mirrored())
    if not rational and all(dx + dy >= 0 for dx, dy in walk.interior):
        return "it needs an interior step west, south-west or south"
    return walk_obstacle(walk)


@method(
    "boundary_value",
    QuarterPlaneWalk,
    rank=36,
    obstacle=_obstacle,
    scope="steps to neighbours, with a drift in the interior",
)
def boundary_value(model: QuarterPlaneWalk, *, tol: float = 1e-10, max_nodes: int = 8192) -> Result:
    """Solve a walk through a Riemann-Hilbert problem for each of its two boundary functions.

    Each problem leaves a few constants free, as many as its index and its poles allow. They are
    fixed by the functional equation, and by the absence of poles in the unit disk.

    Parameters
    ----------
    model
        A stable nearest-neighbour walk.
    tol
        Error allowed, relative to each mean.
    max_nodes
        The most nodes on each contour.

    Returns
    -------
    Result
        With `WalkDetails`, whose ``problems`` are two of `AxisProblem`. If the kernel is
        degenerate, one boundary function is rational, and they are its possible poles.

    References
    ----------
    Adan, Boxma and Resing (2001), sections 3.5 and 4.3, after Fayolle and Iasnogorodski.
    """
    max_nodes = validate.integer("max_nodes", max_nodes, 16)
    equation, kernel = WalkEquation(model), Biquadratic(model.interior)

    def attempt(size: int) -> tuple[Boundaries, int, Any]:
        count = size - size % 2
        rounds = min(round(1.5 * count**0.5), 100)
        if kernel.degenerate:
            found, poles = solve_half_plane(equation, rounds)
            return found, count, poles
        pair = Pair(equation, kernel, count)
        return solve_pair(equation, pair, rounds), count, pair.problems

    return settle(equation, attempt, doublings(32, max_nodes), tol, "max_nodes")
