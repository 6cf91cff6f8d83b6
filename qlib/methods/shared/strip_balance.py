"""The self-check of every method for strips: the levels that it found must be in balance."""

from collections.abc import Callable

import numpy as np

from qlib.laws.strip import StripLaw
from qlib.models.blocks import Blocks
from qlib.solution import Check

_JUDGED = 16  # boundary levels that are tested, spread over the likely ones
_NEGLIGIBLE = 1e-40  # a level this unlikely may have lost phases that were flushed to 0
_ROUNDING = 1e-9


def _residuals(
    blocks: Blocks, level: Callable[[int], np.ndarray], n: int, longest_fall: int
) -> tuple[float, float]:
    """Return the imbalance of the phases of level ``n``, and of the cut below it."""
    here, rising = level(n), level(n - 1) @ blocks.level(n - 1).up if n else np.zeros(1)
    surplus, falling = rising + here @ blocks.level(n).local, 0.0
    for above in range(n, n + longest_fall + 1):
        for fall, block in enumerate(blocks.level(above).down, 1):
            if above - fall == n:
                surplus = surplus + level(above) @ block
            elif above - fall < n:
                falling += (level(above) @ block).sum()
    leaving = abs(here) @ abs(blocks.level(n).local.diagonal())
    # A fast phase drowns the moves of the level in the first residual, but not in the second.
    crossing = abs(rising.sum()) + abs(falling)
    return abs(surplus).sum() / (leaving or 1), abs(rising.sum() - falling) / (crossing or 1)


def strip_checks(blocks: Blocks, law: StripLaw, error: float) -> list[Check]:
    """Test some boundary levels, the first two above them, and the sum of all the higher ones.

    The ``error`` that the method admits for the mean is allowed for.
    """
    top = len(law.head)
    longest_fall = max(len(rates.down) for rates in [blocks.bulk, *blocks.boundary])
    rows, sums = [law.start], [law.tail]
    for _ in range(longest_fall + 2):
        rows.append(rows[-1] @ law.step)
        sums.append(sums[-1] - rows[-2])
    levels = [*law.head, *(np.array(rows) @ law.vectors).real]

    # The boundary and its neighbours, level by level.
    masses = np.array([probs.sum() for probs in law.head])
    likely = np.searchsorted(masses.cumsum(), np.linspace(0, masses.sum(), _JUDGED))
    judged = {n for n in [*likely.tolist(), top, top + 1] if abs(levels[n].sum()) > _NEGLIGIBLE}
    residuals = [_residuals(blocks, levels.__getitem__, n, longest_fall) for n in judged]

    # The sums of the levels from top, top + 1, ... on obey the same equation as single levels.
    down, local, up = blocks.bulk
    tails = (np.array(sums) @ law.vectors).real
    if abs(tails[0].sum()) > _NEGLIGIBLE:
        surplus = np.sum(list(map(np.matmul, tails, (up, local, *down))), axis=0)
        residuals.append((abs(surplus).sum() / (abs(tails[0]) @ abs(local.diagonal()) or 1), 0.0))

    allowed = _ROUNDING + 10 * error / (abs(law.mean()[0]) or 1)
    worst = float(np.max(residuals)) if residuals else np.nan
    return [Check("the balance equations of the levels", worst, allowed)]
