"""The boundary equations of a strip, which are the last step of every method for it.

A method first finds where the chain comes back after going up from a level above the boundary.
With those trips cut out the chain is finite, and its levels are eliminated from the top down.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from qlib.errors import MethodError
from qlib.laws.strip import StripLaw
from qlib.models.blocks import Blocks, Level, StripModel, balanced
from qlib.numerics import EPS
from qlib.numerics.generators import closed_classes, flush, occupation, stationary
from qlib.numerics.subspaces import sensitivity
from qlib.registry import LAW, Solver, method

Details = TypeVar("Details")

_KEPT = 20_000_000  # with more numbers than this, the elimination is redone in stretches


def censored(level: Level, returns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the rates from a level to itself and to each level below, trips above included.

    ``returns[k]`` holds the rates of the trips up that end ``k`` levels below their start.
    """
    direct = [b if isinstance(b, np.ndarray) else b.toarray() for b in (level.local, *level.down)]
    both = [a + b for a, b in zip(direct, returns, strict=False)]
    return [*both, *direct[len(both) :], *returns[len(both) :]]


def time_at_level(rows: Sequence[np.ndarray], name: str = "a high level") -> np.ndarray:
    """Return the time in each phase of a level before going lower, from its `censored` rates."""
    try:
        return occupation(rows[0], sum((b.sum(axis=1) for b in rows[1:]), np.zeros(len(rows[0]))))
    except ZeroDivisionError:
        raise MethodError(
            f"from some phase of {name} the chain can never get lower. Leave out the states "
            "that it does not return to, or use truncation"
        ) from None


def boundary_probabilities(blocks: Blocks, returns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the probabilities of the boundary levels and the next one, up to a common factor.

    Parameters
    ----------
    blocks
        The generator.
    returns
        For a level above the boundary, the rates of the trips up that end at that level, one
        level lower, and so on. If jumps are of one level, this is ``[R @ down]``.
    """
    top = len(blocks.boundary)

    def eliminate(rows: list[np.ndarray], high: int, low: int) -> tuple[list[np.ndarray], ...]:
        """Go from the rates of level ``high`` to those of ``low``, noting each level's R."""
        ratios = []
        for n in range(high, low, -1):
            below = blocks.level(n - 1)
            ratios.append(flush(below.up @ time_at_level(rows, f"level {n}")))
            rows = censored(below, [ratios[-1] @ block for block in rows[1:]])
        return rows, ratios

    small = sum(math.prod(level.up.shape) for level in blocks.boundary) <= _KEPT
    cuts = [*range(top, 0, -top if small else -math.isqrt(top)), 0]
    rows, stretches = censored(blocks.bulk, returns), []
    for high, low in zip(cuts, cuts[1:], strict=False):
        stretches.append((rows, high, low))
        rows, ratios = eliminate(rows, high, low)
    first, *others = closed_classes(rows[0])
    if others:
        raise MethodError(
            f"the steady state is not unique: phases {first[0]} and {others[0][0]} of level 0 "
            "cannot be reached from each other. Leave out the phases that the chain never enters"
        )
    levels, exponents = [stationary(rows[0], first)], [0]
    for stretch in reversed(stretches):
        for ratio in reversed(eliminate(*stretch)[1] if stretch[2] else ratios):
            level = levels[-1] @ ratio
            exponent = math.frexp(level.sum())[1]  # kept apart: levels can differ by over 1e308
            levels.append(np.ldexp(level, -exponent))
            exponents.append(exponents[-1] + exponent)
    return list(map(np.ldexp, levels, np.subtract(exponents, max(exponents))))


def largest_share(lost: np.ndarray, whole: np.ndarray) -> float:
    """Return the largest ratio of ``lost`` to ``whole``, where the latter is not 0."""
    return float(np.max(lost[whole > 0] / whole[whole > 0], initial=0))


def mean_error(law: StripLaw, slip: float = 0.0) -> float:
    """Return the error in the mean if each step up is off by rounding and a fraction ``slip``."""
    mean, variance = law.mean()[0], law.cov()[0, 0]
    slip += EPS * (16 + 2 * math.sqrt(len(law.step)))
    return float(slip * (abs(variance) + 2 * abs(mean)))


def solve_and_judge(
    route: Callable[[Blocks], tuple[StripLaw, Details]], blocks: Blocks
) -> tuple[StripLaw, float, Details]:
    """Return a route's law, the error of its mean, and its details.

    An eigenvalue problem can magnify rounding by any amount. It is measured by solving again
    with the last digits of the rates changed, and by how far the cut above each level is from
    being in balance.
    """
    law, details = route(blocks)

    def again(shake: Callable[[np.ndarray], np.ndarray]) -> float:
        down, local, up = blocks.bulk
        falls = [shake(block) for block in down]
        _, local, up = balanced(np.sum(falls, axis=0), shake(local), shake(up))
        return route(Blocks((falls, local, up), blocks.boundary))[0].mean()[0]

    rows = [law.tail]
    for _ in blocks.bulk.down:
        rows.append(rows[-1] @ law.step)
    passed = np.cumsum([(row @ law.vectors).real for row in rows[1:]], axis=0)
    rises = law.beyond() @ blocks.bulk.up.sum(axis=1)
    falls = sum(p @ block.sum(axis=1) for p, block in zip(passed, blocks.bulk.down, strict=True))
    imbalance = abs(rises - falls) / (abs(blocks.bulk.up).max() or 1) / (law.beyond().sum() or 1)
    return law, mean_error(law, 2 * abs(imbalance)) + sensitivity(again, law.mean()[0]), details


def strip_method(name: str, rank: int) -> Callable[[Solver], Solver]:
    """Declare a method for all models on strips."""
    return method(
        name,
        StripModel,
        rank=rank,
        obstacle=lambda model: model.markov_obstacle(),
        scope="times of phase type",
        gives=LAW | {"phases", "expect"},
    )
