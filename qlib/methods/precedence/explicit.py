"""The threshold models as strips with an explicit rate matrix.

One state of each level, the *gate*, has all queues equal. The longest queue of a shortest-queue
model can grow only from there, and the shortest queue of a longest-queue model can shrink only
from there. So one block of the strip has rank one, and no matrix equation is left to iterate.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from qlib.methods.precedence.dynamics import Lengths, Moves, rate_matrix
from qlib.numerics import EPS


@dataclass(frozen=True)
class SteadyState:
    """The steady state of a threshold model.

    Attributes
    ----------
    mean
        The mean of each entry of the state.
    levels
        Yields the states of each level in turn, a row for each, with their probabilities.
    """

    mean: np.ndarray
    levels: Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]


def _divider(block: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from a row to that row times the inverse of ``-block``."""
    return splu(-block.T.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def _outer(column: np.ndarray, row: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(column[:, None]) @ sparse.csr_array(row[None])


def _raised(states: list[Lengths], by: int) -> list[Lengths]:
    return [tuple(n + by for n in state) for state in states]


def solve_shortest(
    moves: Moves, queues: int, threshold: int, jockeying_decay: float, blocking: bool
) -> SteadyState | None:
    """Solve a chain of sorted states whose level is the longest queue; ``None`` if unstable."""
    levels = [
        [
            (*rest, top)
            for rest in itertools.combinations_with_replacement(range(top + 1), queues - 1)
        ]
        for top in range(threshold + 1)
    ]
    levels += [_raised(levels[-1], 1), _raised(levels[-1], 2)]
    states = list(itertools.chain(*levels))
    rates = rate_matrix(moves, states[: -len(levels[-1])], states)
    edges = np.cumsum([0, *map(len, levels)])

    def block(level: int, step: int) -> sparse.csr_array:
        return rates[slice(*edges[level : level + 2]), slice(*edges[level + step :][:2])]

    def entry(level: int) -> np.ndarray:
        """Return the rates into a level from the gate below, the last state of its own level."""
        return block(level - 1, 1)[[-1]].toarray()[0]

    top, decay = threshold + 1, jockeying_decay
    down, local, up = block(top, -1), block(top, 0), entry(top)

    def surplus(factor: float) -> float:
        """Return the flow down less the flow up, if the levels fell off by this factor."""
        return (_divider(local + factor * down)(up) @ down).sum() - up.sum()

    if blocking and up.any() and surplus(decay) < 0:
        if surplus(1) <= 0:
            return None
        decay = optimize.brentq(surplus, decay, 1, xtol=EPS, rtol=4 * EPS)
        if decay == 1:
            return None
    # Each level is its row here times the probability of the gate below it.
    rows = [_divider(local + decay * down)(up)]
    for level in range(threshold, 0, -1):
        back = rows[0] @ block(level + 1, -1)
        gate = np.arange(len(back)) == len(back) - 1
        rows.insert(0, _divider(block(level, 0) + _outer(1.0 * gate, back))(entry(level)))
    probs = [np.ones(1)]
    for row in rows:
        probs.append(probs[-1][-1] * row)
    weights = np.concatenate([*probs[:-1], probs[-1] / (1 - decay)])
    total = weights.sum()
    mean = weights @ states[: len(weights)] + probs[-1].sum() * decay / (1 - decay) ** 2

    def each_level() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for level in itertools.count():
            known, beyond = min(level, top), max(level - top, 0)
            yield np.add(levels[known], beyond), probs[known] * decay**beyond / total

    return SteadyState(mean / total, each_level)


def solve_longest(moves: Moves, phases: list[Lengths]) -> SteadyState | None:
    """Solve a chain whose level is the shortest queue; ``None`` if unstable.

    ``phases`` are the states of level 0, the empty one first.
    """
    size, level = len(phases), _raised(phases, 1)
    rates = rate_matrix(moves, level, level + _raised(phases, 2) + phases)
    local, up, down = rates[:, :size], rates[:, size:-size], rates[[0]].toarray()[0, -size:]
    # Whatever goes up comes back through the gate, and lands as `down` says.
    rises = up.sum(axis=1)
    returned = local + _outer(rises, down / down.sum())
    start = 1.0 * (np.arange(size) == 0)
    try:
        over_all_levels = _divider(returned + up)
    except RuntimeError:  # singular: exactly on the edge of stability
        return None
    sums = over_all_levels(start)
    if sums @ rises < 0:
        return None
    total = sums.sum()
    mean = sums @ phases + over_all_levels(sums @ up).sum()

    def each_level() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        divide, inflow = _divider(returned), start / total
        for level in itertools.count():
            probs = divide(inflow)
            yield np.add(phases, level), probs
            inflow = probs @ up

    return SteadyState(mean / total, each_level)
