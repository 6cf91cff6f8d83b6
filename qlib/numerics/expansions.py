"""Power series in three variables, cut off at a low order, for many cases at once."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np


@cache
def _tables(order: int) -> tuple[dict[tuple[int, ...], int], np.ndarray, np.ndarray, np.ndarray]:
    """Return the place of each monomial, the pairs whose product is kept, and where it goes."""
    monomials = [
        m for k in range(order + 1) for m in itertools.combinations_with_replacement(range(3), k)
    ]
    place = {m: k for k, m in enumerate(monomials)}
    pairs = [(a, b) for a in monomials for b in monomials if len(a + b) <= order]
    left, right, target = np.array(
        [(place[a], place[b], place[tuple(sorted(a + b))]) for a, b in pairs]
    ).T
    return place, left, right, np.eye(len(place))[:, target]


class Expansion:
    """A truncated power series. Arithmetic on expansions gives derivatives with no step size.

    Parameters
    ----------
    terms
        A row for each monomial, the constant first, and a column for each case.
    order
        The highest degree kept.
    """

    __array_ufunc__ = None  # so that an array times an expansion comes to __rmul__

    def __init__(self, terms: np.ndarray, order: int) -> None:
        self.terms, self.order = terms, order

    @classmethod
    def variables(cls, order: int, cases: int) -> list["Expansion"]:
        """Return the three variables."""
        units = np.eye(len(_tables(order)[0]))[1:4]
        return [cls(np.outer(unit, np.ones(cases)), order) for unit in units]

    def __add__(self, other: Any) -> "Expansion":
        if isinstance(other, Expansion):
            return Expansion(self.terms + other.terms, self.order)
        return Expansion(np.vstack([self.terms[0] + other, self.terms[1:]]), self.order)

    def __sub__(self, other: Any) -> "Expansion":
        return self + -1 * other

    def __mul__(self, other: Any) -> "Expansion":
        if not isinstance(other, Expansion):
            return Expansion(self.terms * other, self.order)
        _, left, right, gather = _tables(self.order)
        return Expansion(gather @ (self.terms[left] * other.terms[right]), self.order)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Expansion":
        """Divide by a number, or by an expansion with no constant term that goes into this one.

        In the second case the first variable must have a coefficient in ``other``, and the
        quotient is known to one order less.
        """
        if not isinstance(other, Expansion):
            return self * (1 / other)
        place = _tables(self.order)[0]
        shifted = [place[(0, *m)] for m in place if len(m) < self.order]
        result = self * 0.0
        # Long division: each round settles one degree and one power of the first variable.
        for _ in range(self.order * (self.order + 1) // 2):
            result.terms[: len(shifted)] += (self - other * result).terms[shifted] / other.terms[1]
        return result

    def derivatives(self, degree: int) -> np.ndarray:
        """Return the derivatives at 0, with an axis for each differentiation and then the cases."""
        place = _tables(self.order)[0]
        rows = [
            self.terms[place[tuple(sorted(m))]]
            * math.prod(math.factorial(m.count(v)) for v in {*m})
            for m in itertools.product(range(3), repeat=degree)
        ]
        return np.reshape(rows, (3,) * degree + (-1,))
