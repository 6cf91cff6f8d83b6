"""Arithmetic that carries first and second derivatives along."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Jet:
    """A function's value, gradient and Hessian at one point; ``+ - * /`` keep all three."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods below

    @staticmethod
    def variables(at: float, count: int) -> list[Jet]:
        """Return ``count`` independent variables, each at the value ``at``."""
        return [Jet(at, row, np.zeros((count, count))) for row in np.eye(count)]

    def __add__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        gradient, hessian = self.gradient + other.gradient, self.hessian + other.hessian
        return Jet(self.value + other.value, gradient, hessian)

    def __mul__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.gradient * other, self.hessian * other)
        cross = np.outer(self.gradient, other.gradient)
        return Jet(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + cross + cross.T,
        )

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Jet | float) -> Jet:
        return self + -1 * other

    def __rsub__(self, other: float) -> Jet:
        return -1 * self + other

    def __truediv__(self, other: Jet | float) -> Jet:
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> Jet:
        slope = self.gradient / self.value
        curve = 2 * np.outer(slope, slope) - self.hessian / self.value
        return Jet(1, -slope, curve) * (other / self.value)
