"""Strips by the generating function: its numerator must vanish wherever its denominator does.

Above the boundary, ``g(z) @ A(z) = b(z)`` with ``A(z) = down + z local + z**2 up``. The unknowns
in ``b`` are the flows back into the boundary, and ``b(z) @ v = 0`` wherever ``A(z) @ v = 0`` in
the closed unit disk. Each further level that a jump can fall adds a power of ``z``.
"""

from dataclasses import dataclass, field

import numpy as np

from qlib.errors import MethodError
from qlib.laws.strip import StripLaw
from qlib.methods.shared.strip_balance import strip_checks
from qlib.methods.shared.strip_boundary import (
    boundary_probabilities,
    censored,
    solve_and_judge,
    strip_method,
    time_at_level,
)
from qlib.models.blocks import Blocks, StripModel
from qlib.numerics.generators import absorption
from qlib.numerics.subspaces import companion, smallest_subspace
from qlib.solution import Result


@dataclass(frozen=True)
class StripZeros:
    """The zeros of ``det(A(z))``, and what is left of ``g`` when those in the disk are cancelled.

    Attributes
    ----------
    zeros
        Those in the closed unit disk, smallest first and with repeats. The last is 1.
    poles
        The other finite ones, smallest first. With many phases, single zeros and poles can be
        far off even though the solution, which needs only the space they span, is accurate.
    R
        With ``p`` the first level above the boundary, ``g(z) = p @ inv(I - z R)``.
    """

    zeros: np.ndarray
    poles: np.ndarray
    R: np.ndarray = field(repr=False)


def _by_zeros(blocks: Blocks) -> tuple[StripLaw, StripZeros]:
    down, local, up = blocks.bulk
    size, count, classes = len(up), len(up) * len(down), blocks.classes
    a, b = companion([*down[::-1], local, up])
    # Each closed class of phases has a zero at 1. In heavy traffic a pole comes close to it, and
    # the two would blur each other, so it is moved to 0 with its vector unchanged.
    at_one = b @ np.tile(absorption(blocks.phase_rates, classes), (len(down) + 1, 1))
    for column, states in zip(at_one.T, classes, strict=True):
        a[:, states] -= column[:, None] / len(states)
    values, basis, _ = smallest_subspace(a, b, count)
    # The conditions at all zeros at once; at a repeated zero they include the derivatives.
    landings = np.linalg.solve(basis[:count].T, basis[count:].T).T
    returns = np.hsplit(up @ landings, len(down))[::-1]
    # Dividing the common factor out of b(z) and A(z) leaves a denominator of degree 1.
    rate = up @ time_at_level(censored(blocks.bulk, returns))
    *head, start = boundary_probabilities(blocks, returns)
    zeros = np.linalg.eigvals(np.vstack([np.eye(count - size, count, size), landings]))
    zeros = zeros[np.lexsort((zeros.real, abs(zeros).round(12)))]
    poles = np.array(sorted(filter(np.isfinite, values[count:]), key=abs))
    return StripLaw(head, start, rate), StripZeros(zeros, poles, rate)


@strip_method("generating_function", rank=20)
def generating_function(
    model: StripModel, *, tol: float = 1e-10, max_phases: int = 300, max_boundary: int = 100_000
) -> Result:
    """Solve a strip through the zeros of a determinant in the unit disk.

    Parameters
    ----------
    model
        Any stable model on a strip.
    tol
        Error allowed, relative to the mean.
    max_phases
        The most phases, multiplied by the length of the longest jump down.
    max_boundary
        The most states in the boundary levels.

    Returns
    -------
    Result
        With `StripZeros`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 4.2, method 2.
    """
    blocks = model.blocks_within(max_phases, max_boundary)
    advice = "The zeros are ill-conditioned; matrix_geometric does not need them."
    try:
        law, error, details = solve_and_judge(_by_zeros, blocks)
    except np.linalg.LinAlgError as failure:
        raise MethodError(f"generating_function failed: {failure}. {advice}") from None
    return Result(law, error, details, advice=advice, checks=strip_checks(blocks, law, error))
