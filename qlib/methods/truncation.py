"""The first baseline: solve the balance equations on a finite set of states."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from qlib import validate
from qlib.errors import MethodError
from qlib.laws import Tabulated
from qlib.models.base import Model, State
from qlib.models.chain import Chain
from qlib.numerics import EPS
from qlib.registry import method
from qlib.solution import Result

_FIRST_SIZE = 200
_BEAM = 1e-6  # a new layer of states drops those with less than this share of its largest inflow
_PROBE = 2000  # steps in the search for a state in which an unused queue gets a job
_FILL_PER_STATE = 40  # nonzeros in the LU factors for each state allowed by max_states


@dataclass(frozen=True)
class TruncationDetails:
    """The finite chain that was solved.

    Attributes
    ----------
    states, probs
        The states kept and their probabilities.
    sizes, means, errors
        For each round of growth, the number of states, the means and their estimated errors.
    """

    states: list[State]
    probs: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    errors: np.ndarray


class _Region:
    """The states kept so far, with every move out of them."""

    def __init__(self, model: Model) -> None:
        self.chain = Chain(model)
        self.kept: dict[int, None] = {}
        self.counts: list[tuple[int, ...]] = []
        self._targets: list[int] = []
        self._rates: list[float] = []
        self._ends = [0]

    def grow(self, inflow: dict[int, float], size: int, beam: float) -> None:
        """Add states layer by layer, following the flow of probability out of the region."""
        while inflow and len(self.kept) < size:
            layer = sorted(inflow, key=inflow.__getitem__, reverse=True)
            top = inflow[layer[0]] or 1.0
            onward: dict[int, float] = defaultdict(float)
            for number in layer[: size - len(self.kept)]:
                if inflow[number] < beam * top:
                    break
                moves = self.chain.moves(number)
                self.kept[number] = None
                self.counts.append(self.chain.model.counts(self.chain.states[number]))
                self._targets += moves
                self._rates += moves.values()
                self._ends.append(len(self._rates))
                total = sum(moves.values())
                for target, rate in moves.items():
                    onward[target] += inflow[number] / top * rate / total
            inflow = {number: flow for number, flow in onward.items() if number not in self.kept}

    def rates(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """Return the rates among the kept states, those to other states, and the latter."""
        shape = (len(self.kept), len(self.chain.states))
        rates = sparse.csr_array((self._rates, self._targets, self._ends), shape, dtype=float)
        others = np.setdiff1d(np.arange(shape[1]), list(self.kept))
        return rates[:, list(self.kept)], rates[:, others], others

    @cached_property
    def joined_far_out(self) -> np.ndarray:
        """Which queues get a job beside one long path that adds jobs as fast as it can."""
        model = self.chain.model
        state, joined = model.origin, np.zeros(model.queues, dtype=bool)
        for _ in range(_PROBE):
            onward = {to: model.counts(to) for to, rate in model.transitions(state) if rate > 0}
            joined |= np.array([*onward.values(), joined]).any(axis=0)
            state = max(onward, key=lambda to: sum(onward[to]), default=state)
        return joined

    def state(self, place: int) -> State:
        """Return the kept state at a place."""
        return self.chain.states[list(self.kept)[place]]


def _recurrent(region: _Region, inside: sparse.csr_array, leak: np.ndarray, home: int) -> int:
    """Return ``home``, or a state of the closed class if the chain leaves ``home`` for good."""
    count, labels = csgraph.connected_components(inside, connection="strong")
    sources, targets = inside.nonzero()
    escapes = np.union1d(labels[sources[labels[sources] != labels[targets]]], labels[leak > 0])
    closed = [int(np.argmax(labels == label)) for label in np.setdiff1d(range(count), escapes)[:2]]
    if len(closed) > 1:
        first, second = map(region.state, closed)
        raise MethodError(
            f"the steady state is not unique: the chain can be trapped around {first} and, "
            f"separately, around {second}"
        )
    return closed[0] if closed and labels[closed[0]] != labels[home] else home


def _balance(
    inside: sparse.csr_array, leak: np.ndarray, counts: np.ndarray, home: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Solve the chain in which every move out of the region goes to ``home`` instead.

    Returns the probabilities, the errors in the means from truncation and from rounding, and
    the size of the LU factors.
    """
    out = inside.sum(axis=1) + leak
    rest = np.arange(len(out)) != home
    probs, excess = np.ones(len(out)), np.zeros(counts.shape)
    fill = 0
    if rest.any():
        matrix = (sparse.diags_array(out) - inside).tocsr()[rest][:, rest]
        # The transpose is diagonally dominant by columns, so no pivoting is needed.
        lu = splu(matrix.T.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        probs[rest] = lu.solve(inside[[home]].toarray()[0, rest])
        probs /= probs.sum()
        # excess[s]: the job-time above the mean that builds up on the way from s to home.
        excess[rest] = abs(lu.solve(counts[rest] - probs @ counts, "T"))
        # Each jump on that way can lose EPS of the probability; too many, and nothing is left.
        jumps = lu.solve(out[rest], "T")
        if not np.all((jumps > 0) & (jumps < 0.01 / EPS)):
            excess[:] = np.nan
        fill = lu.nnz
    # Each redirected move forgets the excess of the state it should have reached. That state
    # lies a little beyond those kept, hence the factor 4.
    cut = 4 * (probs @ leak) * excess.max(axis=0)
    # Rounding the diagonal acts as a further leak of relative size EPS.
    rounding = EPS * ((probs * out) @ excess + 4 * probs @ counts)
    return probs, cut, rounding, fill


@method(
    "truncation",
    Model,
    rank=70,
    obstacle=lambda model: model.markov_obstacle(),
    scope="any Markov chain (times of phase type)",
)
def truncation(model: Model, *, tol: float = 1e-10, max_states: int = 400_000) -> Result:
    """Solve the balance equations on a set of states that grows until ``tol`` is met.

    A move out of the set is sent to the most likely state. The set grows where most probability
    leaks out, so it follows a diagonal or an axis if the chain does. The error estimate is the
    rate of that leak times the job-time that each redirected move can forget.

    Parameters
    ----------
    model
        Any model that is a Markov chain.
    tol
        Error allowed, relative to each mean.
    max_states
        The most states to keep. Growth also stops once the sparse LU factors hold 40 numbers
        for each state allowed, which comes first in three or more dimensions.

    Returns
    -------
    Result
        With `TruncationDetails`. The error is infinite if the set is too small to judge it.
    """
    max_states = validate.integer("max_states", max_states, 1)
    region, home, history = _Region(model), 0, []
    region.grow({0: 1.0}, min(_FIRST_SIZE, max_states), beam=0)
    while True:
        inside, outside, others = region.rates()
        leak, counts = outside.sum(axis=1), np.array(region.counts, dtype=float)
        home = _recurrent(region, inside, leak, home)
        probs, cut, rounding, fill = _balance(inside, leak, counts, home)
        if probs[home] < 1e-3 * probs.max():  # an unlikely home costs digits
            home = int(probs.argmax())
            probs, cut, rounding, fill = _balance(inside, leak, counts, home)
        home, mean, size = int(probs.argmax()), probs @ counts, len(probs)
        inflow = probs @ outside
        # The estimate is first-order in the leak, and falls short while the leak is large.
        stiff = np.isnan(cut).any()
        unjudged = stiff | (cut > mean / 20) | (size < 8 and inflow.any())
        if inflow.any() and not (used := counts.any(axis=0)).all():
            unjudged |= ~used & region.joined_far_out  # a mean of 0 would be the cut's doing
        error = np.where(unjudged, np.inf, cut + rounding)
        history.append((size, mean, error))
        settled = (error <= tol * mean) | (~unjudged & (cut <= rounding))
        full = size >= max_states or fill > _FILL_PER_STATE * max_states
        if settled.all() or full or stiff or not inflow.any():
            break
        frontier = dict(zip(others.tolist(), inflow.tolist(), strict=True))
        region.grow(frontier, min(size + size // 2 + 1, max_states), _BEAM)
    states = [region.chain.states[number] for number in region.kept]
    advice = (
        f"It stopped at {size:,} states, the last being {states[-1]}: raise max_states, or check "
        "that the model is stable."
        if full
        else "Rounding allows no better."
    )
    details = TruncationDetails(states, probs, *map(np.array, zip(*history, strict=True)))
    lost = float(probs[leak > 0].sum())
    return Result(Tabulated(region.counts, probs, lost), error, details, advice=advice)
