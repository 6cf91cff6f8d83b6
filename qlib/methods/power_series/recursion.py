"""The recursion for the coefficients of the state probabilities."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from qlib.errors import MethodError
from qlib.methods.power_series.states import Layers

_MOST_KEPT = 5_000_000  # coefficients in a series that is kept, which is 40 MB


class Recursion:
    """The balance equations ``p (Q0 + gamma Q1) = 0``, solved power by power.

    ``Q1`` holds the rises and ``Q0`` the other moves, so ``gamma = 1`` is the model itself. The
    recursion needs ``Q0`` to lead to one closed class. Any other, such as the states in which a
    server waits for a full batch, gets a drain to the first, at a rate proportional to
    ``1 - gamma``. That changes the chain for every ``gamma`` but 1.

    Attributes
    ----------
    order : int
        The highest power that the states allow.
    counts : numpy.ndarray
        A row of queue lengths for each state.
    layer : numpy.ndarray
        The layer of each state.
    outflow : numpy.ndarray
        A row for each state: the total rate of its rises, and of all its moves.
    drained : bool
        Whether there are drains.
    stiffness : float
        The ratio of the fast rates to the slow ones in the first states, rises apart.
    """

    def __init__(self, layers: Layers) -> None:
        rises, others, rise = layers.rates()
        size, self.order = len(rise), layers.order
        self.counts = np.array([layers.model.counts(state) for state in layers.states[:size]])
        self.layer = np.searchsorted(layers.ends, np.arange(size), side="right")
        self.outflow = np.column_stack([rise, rise + others.sum(axis=1)])
        speeds = others.sum(axis=1)[self.layer <= 1]
        speeds = np.append(speeds, (others @ (self.layer == 0))[self.layer == 1].max(initial=0))
        self.stiffness = float(speeds.max() / speeds[speeds > 0].min()) if speeds.any() else 1.0
        count, classes = csgraph.connected_components(others, connection="strong")
        sources, targets = (classes[ends] for ends in others.nonzero())
        closed = np.setdiff1d(np.arange(count), sources[sources != targets])
        self._home, *traps = np.sort(np.unique(classes, return_index=True)[1][closed]).tolist()
        escape = np.bincount(classes, rise)[classes[traps]]
        if not escape.all():
            raise MethodError(
                f"the chain can be trapped for ever around {layers.states[traps[escape.argmin()]]}"
                "; start it there, or use truncation"
            )
        self.drained = bool(traps)
        drains = sparse.csr_array((escape, (traps, [self._home] * len(traps))), (size, size))
        q0 = others + drains - sparse.diags_array((others + drains).sum(axis=1))
        self._q1 = (rises - drains - sparse.diags_array(rise - drains.sum(axis=1))).T.tocsr()
        # Class by class Q0 is triangular, so its factors are hardly larger than itself.
        self._rest = np.argsort(classes, kind="stable")
        self._rest = self._rest[self._rest != self._home]
        self._lu = splu(-q0[self._rest][:, self._rest].T.tocsc(), "NATURAL", 0.0, 1, 1)
        self._empty = self._settle(q0[[self._home]].toarray()[0])
        self._empty[self._home] = 1
        self._empty /= self._empty.sum()
        self._kept: dict[tuple[float, float], list[np.ndarray]] = {}

    def _settle(self, inflow: np.ndarray) -> np.ndarray:
        """Return the solution of ``y Q0 = -inflow`` that is 0 at the home state."""
        y = np.zeros(len(inflow))
        y[self._rest] = self._lu.solve(inflow[self._rest])
        return y

    def kept_terms(self, gamma: float, pull: float) -> Iterator[np.ndarray]:
        """Yield `terms`, and keep the last two whole series if they are small; a sum uses two."""
        if (gamma, pull) in self._kept:
            yield from self._kept[gamma, pull]
            return
        small, series = self.order * len(self._empty) <= _MOST_KEPT, []
        for term in self.terms(gamma, pull):
            series += [term] * small
            yield term
        if small:
            self._kept = dict([*self._kept.items(), ((gamma, pull), series)][-2:])

    def terms(self, gamma: float, pull: float) -> Iterator[np.ndarray]:
        """Yield the terms of the state probabilities' series at ``gamma``, keeping only the last.

        As a function of ``x``, the series is in powers of ``x / (1 + pull * x / gamma)``.
        """
        term = self._empty
        yield term
        for k in range(self.order):
            y = gamma * self._settle(self._q1 @ term)
            y -= y.sum() * self._empty
            term = (y + pull * term if k else y) / (1 + pull)
            yield term
