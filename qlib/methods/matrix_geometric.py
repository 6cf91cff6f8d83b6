"""Strips by the matrix-geometric method: each level is the one below it times a matrix R."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qlib import validate
from qlib.laws.strip import StripLaw
from qlib.methods.shared.strip_balance import strip_checks
from qlib.methods.shared.strip_boundary import (
    boundary_probabilities,
    censored,
    largest_share,
    mean_error,
    strip_method,
    time_at_level,
)
from qlib.models.blocks import Blocks, Level, StripModel
from qlib.numerics import EPS
from qlib.numerics.generators import occupation, perron_root, product
from qlib.progress import Progress
from qlib.solution import Result

Iterates = Iterator[tuple[np.ndarray, float]]


@dataclass(frozen=True)
class RateMatrix:
    """The minimal non-negative solution of ``up + R @ local + R @ R @ down + ... = 0``.

    Attributes
    ----------
    R
        Above the boundary, the probabilities of a level times ``R`` are those of the next.
    returns
        The rates of the trips up from a level that end at that level, one lower, and so on.
    missing
        After each iteration, the largest share of the trips up that is not yet accounted for.
    """

    R: np.ndarray
    returns: list[np.ndarray] = field(repr=False)
    missing: np.ndarray = field(repr=False)

    @property
    def decay(self) -> float:
        """The spectral radius of `R`, found without its ill-conditioned eigenvalues."""
        return perron_root(self.R)


def _cyclic_reduction(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Iterates:
    """Yield the rates of return, watching only every second level, every fourth, and so on."""
    rises, returns = up.sum(axis=1), np.zeros(up.shape)
    while True:
        times = occupation(local, down.sum(axis=1) + up.sum(axis=1))
        above = product(up, times)
        back = product(above, down)
        returns = returns + back
        yield returns, largest_share(above @ up.sum(axis=1), rises)
        below = product(down, times)
        local = local + back + product(below, up)
        down, up = product(below, down), product(above, up)


def _substitution(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Iterates:
    """Yield the rates of return, putting R into the right side of its own equation."""
    rises, returns = up.sum(axis=1), np.zeros(up.shape)
    times, rate = occupation(local, down.sum(axis=1) + rises), np.zeros(up.shape)
    while True:
        rate = (up + rate @ returns) @ times
        returns = rate @ down
        yield returns, largest_share(rises - returns.sum(axis=1), rises)


ALGORITHMS = {"cyclic_reduction": _cyclic_reduction, "substitution": _substitution}


def _grouped(bulk: Level) -> Iterator[np.ndarray]:
    """Yield down, local and up for groups of levels so large that no jump skips a group."""
    size, zero = len(bulk.down), np.zeros(bulk.up.shape)
    falls = dict(enumerate((bulk.up, bulk.local, *bulk.down), -1))
    for shift in (size, 0, -size):
        yield np.block([[falls.get(shift + i - j, zero) for j in range(size)] for i in range(size)])


def rate_matrix(
    bulk: Level,
    algorithm: str = "cyclic_reduction",
    target: float = EPS,
    max_iterations: int = 100_000,
) -> RateMatrix:
    """Find R for the repeating blocks of a stable strip.

    Parameters
    ----------
    bulk
        The blocks, as in ``Blocks((down, local, up)).bulk``.
    algorithm
        ``"cyclic_reduction"`` or ``"substitution"``.
    target, max_iterations
        Stop when at most this share of the trips up is missing, or after so many iterations.
        The last entry of the result's ``missing`` tells which.
    """
    history = []
    iterates = ALGORITHMS[algorithm](*_grouped(bulk))
    with Progress("matrix_geometric") as bar:
        for _ in range(
            min(max_iterations, 64) if algorithm == "cyclic_reduction" else max_iterations
        ):
            grouped, missing = next(iterates)
            history.append(missing)
            bar.update(math.log(min(max(missing, EPS), 1)) / math.log(EPS))  # the digits found
            if missing <= target:
                break
    returns = np.hsplit(grouped[-len(bulk.up) :], len(bulk.down))[::-1]
    rate = product(bulk.up, time_at_level(censored(bulk, returns)))
    return RateMatrix(rate, returns, np.array(history))


def solve_blocks(blocks: Blocks, rate: RateMatrix | None = None) -> StripLaw:
    """Return the steady state of a strip whose ``load`` is below 1.

    Parameters
    ----------
    blocks
        The generator.
    rate
        Its `rate_matrix`, if that has been found already.
    """
    rate = rate or rate_matrix(blocks.bulk)
    *head, start = boundary_probabilities(blocks, rate.returns)
    return StripLaw(head, start, rate.R)


@strip_method("matrix_geometric", rank=10)
def matrix_geometric(
    model: StripModel,
    *,
    tol: float = 1e-10,
    algorithm: str = "cyclic_reduction",
    max_iterations: int = 100_000,
    max_phases: int = 2000,
    max_boundary: int = 300_000,
) -> Result:
    """Solve a strip through its rate matrix R.

    Parameters
    ----------
    model
        Any stable model on a strip.
    tol
        Error allowed, relative to the mean.
    algorithm
        ``"cyclic_reduction"`` doubles the correct digits at each step, and always goes on to
        full precision. ``"substitution"`` gains a fixed number, which is small in heavy traffic.
    max_iterations
        The most steps of either.
    max_phases
        The most phases, multiplied by the length of the longest jump down.
    max_boundary
        The most states in the boundary levels.

    Returns
    -------
    Result
        With `RateMatrix`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 4.2, method 1.
    """
    validate.choice("algorithm", algorithm, ALGORITHMS)
    max_iterations = validate.integer("max_iterations", max_iterations, 1)
    blocks = model.blocks_within(max_phases, max_boundary)
    target = EPS if algorithm == "cyclic_reduction" else max(1e-4 * tol, 16 * EPS)
    rate = rate_matrix(blocks.bulk, algorithm, target, max_iterations)
    law, missing = solve_blocks(blocks, rate), max(rate.missing[-1], 0)
    # A missing trip is put back in the wrong phase, which is like an error of that size in R.
    error = mean_error(law, 2 * missing) if missing < 1e-3 else np.inf
    advice = "Rounding allows no better."
    if algorithm == "substitution" or missing > target:
        advice = "Use algorithm='cyclic_reduction', with enough max_iterations."
    return Result(law, error, rate, advice=advice, checks=strip_checks(blocks, law, error))
