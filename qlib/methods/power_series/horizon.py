"""A look beyond the states that the series has used.

The first ``k`` terms are the same for all chains that agree on the first ``k`` layers. A queue with
room for 100 jobs thus has the series of an unlimited one for 100 terms, and converges to its mean.
"""

import math
import random
from collections.abc import Hashable, Iterable, Sequence
from operator import sub

import numpy as np

from qlib.methods.power_series.states import Layers

_FARTHEST = 3000
_LARGEST_LOG = 400  # a larger factor could overflow, and leaves no digit either


class Horizon:
    """One path of rises from the start, along which to watch for a change in the rules."""

    def __init__(self, layers: Layers) -> None:
        model, level, draw = layers.model, layers.level, random.Random(0)
        steps = min(_FARTHEST, 40 / (1 - model.load)) if model.load < 1 else _FARTHEST / 2
        self._path: list[tuple[int, tuple[str, ...], tuple[int, ...]]] = []
        self._log_odds: list[float] = []  # of a rise against any other move, along the path
        state, layer = model.origin, 0
        for _ in range(int(steps)):
            moves = [move for move in model.transitions(state) if move[1] > 0 and move[0] != state]
            here = level(state)
            rises = [move for move in moves if level(move[0]) > here]
            rise, total = (sum(rate for _, rate in some) for some in (rises, moves))
            self._path.append((layer, _signature((rise, total)), model.counts(state)))
            if model.arbitrary_rates:
                self._log_odds.append(math.log(rise / (total - rise)) if 0 < rise < total else 0)
            if not moves:
                break
            state, layer = draw.choice(rises or moves)[0], layer + bool(rises)
        # A whole-number parameter, such as a limit on the services in a visit, is a threshold too.
        values = [getattr(model, name) for name in getattr(model, "__dataclass_fields__", ())]
        entries = [e for v in values for e in (v if isinstance(v, tuple) else [v])]
        self._thresholds = [e for e in entries if type(e) is int]
        self._thresholds += _breaks(_directions(layers, int(steps)))

    def regrowth(self, layer: int) -> float:
        """Return the factor by which the probabilities may rise again beyond a layer.

        It is that of a birth-death chain with the rates of the path. Only rates that are the
        reader's own can turn upward.
        """
        onward = zip(self._path, self._log_odds, strict=False)
        gains = np.cumsum([log_odds for (at, _, _), log_odds in onward if at >= layer])
        return math.exp(min(gains.max(initial=0), _LARGEST_LOG))

    def change(self, outflow: np.ndarray, seen: int) -> tuple[int, tuple[int, ...]] | None:
        """Return the first layer with new rules and some queue lengths past it, if there is one.

        ``outflow`` has the rate of the rises and the total rate for the layers up to ``seen``.
        """
        known = set(map(_signature, np.unique(outflow, axis=0).tolist()))
        new = [max(layer, seen + 1) for layer, rates, _ in self._path if rates not in known]
        new += [limit for limit in self._thresholds if limit > seen]
        if not new:
            return None
        first = min(new)
        near = [counts for layer, _, counts in self._path if layer <= 2 * first]
        return first, tuple(np.max(near, axis=0).tolist())


def _directions(layers: Layers, steps: int) -> list[Hashable]:
    """Follow the first rise out of each state, and list the queues that the rises can join."""
    model, state, word = layers.model, layers.model.origin, list[Hashable]()
    # Where no rise has depended on the state for a while, the chain is not routing its jobs.
    while len(word) < steps and (len(word) != 30 or len(set(word)) > 1):
        here, counts = layers.level(state), model.counts(state)
        rises = [
            to for to, rate in model.transitions(state) if rate > 0 and layers.level(to) > here
        ]
        if not rises:
            break
        word.append(frozenset(tuple(map(sub, model.counts(to), counts)) for to in rises))
        state = rises[0]
    return word


def _breaks(word: Sequence[Hashable]) -> list[int]:
    """Return the places where a pattern that has repeated from the start of a word gives way.

    Two servers of almost equal speed take arrivals in turn, until far out the faster gets two in
    a row. No rate changes there, and the terms before it show no sign of it.
    """
    borders, found = [0], []  # for each prefix, the length of the longest that also ends it
    for place in range(1, len(word)):
        k = borders[-1]
        if word[place] != word[k] and 2 * k >= place:
            found.append(place)
        while k and word[place] != word[k]:
            k = borders[k - 1]
        borders.append(k + (word[place] == word[k]))
    return found


def _signature(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(f"{rate * np.pi:.9g}" for rate in rates)  # pi keeps round numbers off the ties
