"""Linear algebra for finite generators, without subtraction.

A generator's diagonal is never read here: it is implied by the other rates. Only non-negative
numbers are added, multiplied and divided, so even tiny entries of a result keep their digits.
"""

import numpy as np
from scipy.sparse import csgraph


def flush(matrix: np.ndarray) -> np.ndarray:
    """In a large matrix, zero the entries below 1e-140 of the largest, in place.

    Their products would be subnormal numbers, on which processors are many times slower.
    """
    if len(matrix) > 40:
        sizes = abs(matrix)
        matrix[sizes < 1e-140 * sizes.max()] = 0
    return matrix


def occupation(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Return the mean time spent in each state before leaving, from each starting state.

    This is the inverse of minus the generator with the off-diagonal ``rates`` whose rows sum
    to ``-exits``. It is found by halves, the second with the first censored out.

    Raises
    ------
    ZeroDivisionError
        If there is a state from which the chain cannot leave.
    """
    if len(exits) == 1:
        return np.array([[1 / float(exits[0])]])
    if len(exits) == 2:
        a, b, (c, d) = float(rates[0, 1]), float(rates[1, 0]), exits.tolist()
        stay = 1 / (a + c)
        last = 1 / (d + b * stay * c)
        return np.array([[stay * (b + d) * last, a * stay * last], [last * b * stay, last]])
    h = len(exits) // 2
    across, back = rates[:h, h:], rates[h:, :h]
    first = occupation(rates[:h, :h], exits[:h] + across.sum(axis=1))
    onward, visits = flush(first @ across), flush(back @ first)
    times = np.empty(rates.shape)
    times[h:, h:] = second = occupation(
        rates[h:, h:] + back @ onward, exits[h:] + visits @ exits[:h]
    )
    times[:h, h:] = flush(onward @ second)
    times[h:, :h] = second @ visits
    times[:h, :h] = first + times[:h, h:] @ visits
    return flush(times)


def closed_classes(rates: np.ndarray) -> list[np.ndarray]:
    """Return the states of each class that the chain cannot leave."""
    moves = rates > 0
    count, labels = csgraph.connected_components(moves, connection="strong")
    leaving = (moves & (labels[:, None] != labels)).any(axis=1)
    return [np.flatnonzero(labels == k) for k in np.setdiff1d(range(count), labels[leaving])]


def stationary(rates: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the stationary distribution that lives on the closed class ``states``."""
    probs = np.zeros(len(rates))
    inside = rates[np.ix_(states, states)] * (1 - np.eye(len(states)))
    if len(states) == 1:
        probs[states] = 1
        return probs
    # Times are measured between visits to a likely state, so that they cannot overflow.
    out = inside.sum(axis=1)
    jumps = np.diag(np.full(len(out), 1 + 1e-9)) - inside / out[:, None]
    home = int(np.linalg.solve(jumps.T, np.ones(len(out))).argmax())
    rest = np.arange(len(states)) != home
    probs[states[home]] = 1
    probs[states[rest]] = inside[home, rest] @ occupation(inside[rest][:, rest], inside[rest, home])
    return probs / probs.sum()


def absorption(rates: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """Return the probability of ending in each closed class (a column) from each state."""
    if len(classes) == 1:
        return np.ones((len(rates), 1))
    chances = np.stack([np.isin(np.arange(len(rates)), states) for states in classes], 1) * 1.0
    if (free := ~chances.any(axis=1)).any():
        flows = rates[free] @ chances
        chances[free] = occupation(rates[free][:, free], flows.sum(axis=1)) @ flows
    return chances


def perron_root(matrix: np.ndarray) -> float:
    """Return the spectral radius of a non-negative matrix, from the growth of its powers.

    Unlike an eigenvalue routine, this is not misled by a matrix that is far from normal.
    """
    root = 1.0
    for k in range(56):
        size = abs(matrix).max()
        if size == 0:
            return 0.0
        root *= size ** (0.5**k)
        matrix = flush(matrix / size)
        matrix = matrix @ matrix
    return float(root)
