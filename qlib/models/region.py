"""A finite part of a chain, which grows where probability flows out of it."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse

from qlib.models.base import Model, State
from qlib.models.chain import Chain

BEAM = 1e-6  # a new layer of states drops those with less than this share of its largest inflow


class Region:
    """The states kept so far, with every move out of them.

    Parameters
    ----------
    model, start
        As for `Chain`.
    report
        Called with the number of states kept, as it grows.

    Attributes
    ----------
    chain : Chain
        Numbers the states kept and their neighbours.
    kept : dict
        Maps the number of each state kept to its place in the matrices.
    counts : list
        The queue lengths at each place.
    """

    def __init__(
        self,
        model: Model,
        start: State | None = None,
        report: Callable[[int], None] = lambda size: None,
    ) -> None:
        self.chain, self._report = Chain(model, start), report
        self.kept: dict[int, int] = {}
        self.counts: list[tuple[int, ...]] = []
        self._targets: list[int] = []
        self._rates: list[float] = []
        self._ends = [0]

    @property
    def states(self) -> list[State]:
        """The state at each place."""
        return [self.chain.states[number] for number in self.kept]

    def _keep(self, number: int) -> dict[int, float]:
        moves = self.chain.moves(number)
        self.kept[number] = len(self.kept)
        self.counts.append(self.chain.model.counts(self.chain.states[number]))
        self._targets += moves
        self._rates += moves.values()
        self._ends.append(len(self._rates))
        return moves

    def grow(self, inflow: dict[int, float], size: int, beam: float = BEAM) -> None:
        """Add states layer by layer, following the flow of probability out of the region."""
        while inflow and len(self.kept) < size:
            layer = sorted(inflow, key=inflow.__getitem__, reverse=True)
            top = inflow[layer[0]] or 1.0
            onward: dict[int, float] = defaultdict(float)
            for number in layer[: size - len(self.kept)]:
                if inflow[number] < beam * top:
                    break
                moves = self._keep(number)
                total = sum(moves.values())
                for target, rate in moves.items():
                    onward[target] += inflow[number] / top * rate / total
            inflow = {number: flow for number, flow in onward.items() if number not in self.kept}
            self._report(len(self.kept))

    def flood(self, size: int, width: int, goal: int | None = None) -> bool:
        """Add whole layers, however unlikely, until the state numbered ``goal`` is kept.

        With no goal, go on until no state is left out. Give up and return ``False`` rather than
        pass ``size`` states, or add a layer of more than ``width``.
        """
        layer = ({0} | set(self._targets)) - self.kept.keys()
        while layer and goal not in self.kept:
            if len(layer) > width or len(self.kept) + len(layer) > size:
                return False
            onward = {target for number in sorted(layer) for target in self._keep(number)}
            layer = {number for number in onward if number not in self.kept}
            self._report(len(self.kept))
        return goal is None or goal in self.kept

    def rates(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """Return the rates among the kept states, those to other states, and the latter."""
        shape = (len(self.kept), len(self.chain.states))
        rates = sparse.csr_array((self._rates, self._targets, self._ends), shape, dtype=float)
        others = np.setdiff1d(np.arange(shape[1]), list(self.kept))
        return rates[:, list(self.kept)], rates[:, others], others
