"""The switch from the poles of its boundary functions, with their zeros or their residues."""

import math
from dataclasses import dataclass

import numpy as np

from qlib import validate
from qlib.errors import LimitError
from qlib.methods.shared.switch_equation import FAR, Boundary, result_from_boundaries
from qlib.models import Switch
from qlib.registry import method
from qlib.solution import Result

# Cauchy integrals near the kernel's zeros magnify what is left out, so the series and products
# always run to rounding: until a pole is this many times as far away as the first one.
_SPAN = 1e17


@dataclass(frozen=True)
class SwitchPoles:
    """Where the boundary functions are singular, outside the unit disk.

    Attributes
    ----------
    poles
        The poles of ``f(x, 0)`` and those of ``f(0, y)``, each in increasing order.
    residues
        The residues of the boundary functions ``g`` at these poles.
    zeros
        For the symmetric switch, the double zeros of ``f(x, 0)``; otherwise ``None``.
    """

    poles: tuple[np.ndarray, np.ndarray]
    residues: tuple[np.ndarray, np.ndarray]
    zeros: np.ndarray | None


def _refuse(max_terms: int) -> LimitError:
    return LimitError(f"uniformization needs more than {max_terms:,} poles; raise max_terms")


def _poles_and_residues(model: Switch, max_terms: int) -> list[np.ndarray]:
    """Return, for each boundary function, a row of poles (minus 1) and a row of residues.

    On the kernel's curve ``g0 + g1 = 0``, so a pole of one forces a pole of the other at the
    partner point. Two such chains start from the poles at ``x = 1`` and at ``y = 1``.
    """
    square, slack, cross = model.collisions.tolist(), model.slack, 1 - model.steps[0, 0]

    def slope(i: int, at: list[float]) -> float:
        return slack[i] + cross * at[1 - i] - 2 * square[i] * at[i]

    found: list[list[tuple[float, float]]] = [[], []]
    for i in (0, 1):
        at, residue = [0.0, 0.0], slack[i]
        while square[i] > 0:
            at[i] = (slack[i] + cross * at[1 - i]) / square[i] - at[i]  # the roots' sum is known
            if at[i] > FAR * _SPAN:
                break
            residue *= slope(1 - i, at) / slope(i, at)
            found[i].append((at[i], residue))
            if len(found[i]) > max_terms:
                raise _refuse(max_terms)
            if all(square[j] * at[j] > _SPAN * (slack[j] + square[j]) for j in (0, 1)):
                break
            i = 1 - i
    return [np.array(sorted(poles)).reshape(-1, 2).T for poles in found]


def _partial_fractions(model: Switch, i: int, poles: np.ndarray, residues: np.ndarray) -> Boundary:
    """Return the boundary function of queue ``i`` as a sum over its poles."""
    own, other = model.slack[i], model.slack[1 - i]
    # Only the sum of the two constants matters; g0 + g1 = 0 at the point (1, 1) fixes it.
    constant = (1 - model.steps[0, 0]) / 2 + (
        model.collisions[i] and model.collisions[i] * other / own
    )

    def g(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, size = np.full(u.shape, constant, dtype=complex), np.full(u.shape, constant)
        for pole, residue in zip(poles[::-1], residues[::-1], strict=True):
            term = residue / pole * u / (u - pole)
            total, size = total + term, size + abs(term)
        return other + u * total, other + abs(u) * size

    return g


def _product(p: float, max_terms: int) -> tuple[Boundary, np.ndarray, np.ndarray]:
    """Return the symmetric boundary function as a product, and its poles and zeros (minus 1).

    The curve is ``x = c (1 + cosh(s))``, ``y = c (1 + cosh(s + 2 t))``, so going from partner to
    partner adds ``2 t`` to ``s``. The poles start from ``x = 1``, the zeros from ``A(x, 0) = 0``.
    """
    c, t = p / (1 + p), math.asinh(math.sqrt((1 - p) * (1 + p)) / p)
    pairs = math.ceil(math.log(_SPAN) / (4 * t))
    if 2 * pairs > max_terms:
        raise _refuse(max_terms)
    k = np.arange(1, 2 * pairs + 1)
    poles = 2 * c * np.sinh(k * t) * np.sinh((k + 1) * t)
    zeros = -1 - 2 * c * np.sinh((2 * np.arange(pairs + 1) + 1) * t) ** 2

    def weighted(u: np.ndarray) -> np.ndarray:
        """Return ``A(x, 0) f(x, 0)``."""
        value = (1 - p) * (1 - u / zeros[0]) ** 2
        for zero, (first, second) in zip(zeros[1:], poles.reshape(-1, 2), strict=True):
            value = value * (1 - u / zero) ** 2 / ((1 - u / first) * (1 - u / second))
        return value

    constant = weighted(np.array(-1.0)) / 2

    def g(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = weighted(u)
        return value + constant * u, abs(value) + constant * abs(u)

    return g, poles, zeros[1:]


@method("uniformization", Switch, rank=20)
def uniformization(model: Switch, *, tol: float = 1e-10, max_terms: int = 20_000) -> Result:
    """Solve the switch by continuing its boundary functions to the whole plane.

    They turn out to have only poles. The symmetric switch is solved by the product over poles
    and zeros, and any other by a sum over poles and residues.

    Parameters
    ----------
    model
        Any stable switch.
    tol
        Error allowed, relative to each mean. Terms are added until only rounding is left.
    max_terms
        The most poles for each boundary function.

    Returns
    -------
    Result
        With `SwitchPoles`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.2, equations (2.24) and (2.25), after Cohen.
    """
    max_terms = validate.integer("max_terms", max_terms, 1)
    first, second = _poles_and_residues(model, max_terms)
    zeros = None
    if model.symmetric and model.collisions[0] > 1 / FAR:
        g0, poles, zeros = _product(model.arrival_probs[0], max_terms)
        g1, reach = g0, (poles[0], poles[0])
    else:
        g0, g1 = _partial_fractions(model, 0, *first), _partial_fractions(model, 1, *second)
        reach = (np.min(first[0], initial=FAR), np.min(second[0], initial=FAR))
    details = SwitchPoles(
        (1 + first[0], 1 + second[0]), (first[1], second[1]), None if zeros is None else 1 + zeros
    )
    return result_from_boundaries(model, g0, g1, reach, details, tol)
