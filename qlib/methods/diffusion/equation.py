"""The functional equation of a diffusion in the quarter plane, and the moments that it implies.

Let ``L(s)``, ``L0(s0)`` and ``L1(s1)`` be the Laplace transforms of the steady state inside, on
axis 0 (where queue 1 is empty) and on axis 1, each divided by the mass at the origin. Then

    K(s) L(s) + G0(s) L0(s0) + G1(s) L1(s1) + H(s) = 0,

where each factor is the `Exponent` of the motion on that face.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlib.methods.diffusion.process import EMPTY, FREE, Motion, ReturnProcess


@dataclass(frozen=True)
class Exponent:
    """The rate of change of ``exp(-s . x)`` under a motion, divided by ``exp(-s . x)``."""

    motion: Motion

    def __call__(self, s0: np.ndarray, s1: np.ndarray) -> np.ndarray:
        """Return the exponent; the arguments broadcast."""
        drift, cov, jumps = self.motion
        value = (cov[0, 0] * s0 / 2 + cov[0, 1] * s1 - drift[0]) * s0
        value = value + (cov[1, 1] * s1 / 2 - drift[1]) * s1
        return value + sum(r * np.expm1(-s) for r, s in zip(jumps, (s0, s1), strict=True) if r)

    def series(self) -> np.ndarray:
        """Return the coefficients of ``(-s0)**j * (-s1)**k`` up to degree 3."""
        drift, cov, jumps = self.motion
        terms = np.zeros((4, 4))
        terms[1:, 0] = np.array([drift[0], cov[0, 0] / 2, 0]) + jumps[0] / np.array([1, 2, 6])
        terms[0, 1:] = np.array([drift[1], cov[1, 1] / 2, 0]) + jumps[1] / np.array([1, 2, 6])
        terms[1, 1] = cov[0, 1]
        return terms


class Equation(NamedTuple):
    """The four exponents ``K``, ``G0``, ``G1`` and ``H``."""

    inside: Exponent
    axis0: Exponent
    axis1: Exponent
    origin: Exponent

    @classmethod
    def returning(cls, process: ReturnProcess) -> "Equation":
        """Return the equation of a return process with two queues and no buffers."""
        faces = (FREE, FREE), (FREE, EMPTY), (EMPTY, FREE), (EMPTY, EMPTY)
        return cls(*(Exponent(process.motion(face)) for face in faces))

    def reflected(self) -> "Equation":
        """Return the equation of the Brownian motion that the axes push back at once.

        The push is what an idle server adds to the drift. ``L0`` and ``L1`` then measure idle
        time, and ``H`` is 0.
        """
        still, drift = (np.zeros((2, 2)), np.zeros(2)), self.inside.motion.drift
        pushes = [face.motion.drift + face.motion.jumps - drift for face in self[1:3]]
        return Equation(self.inside, *(Exponent(Motion(p, *still)) for p in (*pushes, 0 * drift)))

    def mirrored(self) -> "Equation":
        """Return the equation with the two queues exchanged."""
        faces = self.inside, self.axis1, self.axis0, self.origin
        return Equation(*(Exponent(Motion(*map(np.flip, face.motion))) for face in faces))

    @property
    def angle(self) -> float:
        """The angle of the quarter plane in coordinates that make the noise inside isotropic."""
        cov = self.inside.motion.cov
        return math.acos(-cov[0, 1] / math.sqrt(cov[0, 0]) / math.sqrt(cov[1, 1]))

    def complete(self, known: np.ndarray) -> np.ndarray:
        """Return the series of ``L``, ``L0``, ``L1`` and 1, given three terms of that of ``L0``.

        The terms of degree ``n + 1`` in the equation give ``n + 2`` linear equations, for the
        ``n + 1`` terms of degree ``n`` in ``L`` and the one in ``L1``.
        """
        factors, found = [face.series() for face in self], np.zeros((4, 3, 3))
        found[1, :, 0], found[3, 0, 0] = known, 1
        for n in range(3):
            j = np.arange(n + 2)
            product = np.zeros((6, 6))
            for face, a, b in np.argwhere(found).tolist():
                product[a : a + 4, b : b + 4] += factors[face] * found[face, a, b]
            matrix = factors[0][0, 1] * np.eye(n + 2) + factors[0][1, 0] * np.eye(n + 2, k=-1)
            matrix[:, -1] = [factors[2][0, 1], factors[2][1, 0], *[0] * n]
            terms = np.linalg.solve(matrix, -product[j, n + 1 - j])
            found[0, j[:-1], n - j[:-1]], found[2, 0, n] = terms[:-1], terms[-1]
        return found
