"""Estimates and confidence intervals from one long path, cut into batches."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qlib import validate
from qlib.errors import warn_accuracy
from qlib.laws import Law, Moments, Tabulated
from qlib.methods.simulation.walkers import Walker, walker_for
from qlib.models.base import Model
from qlib.progress import Progress
from qlib.registry import method
from qlib.solution import Result

_BATCHES = 16
_PIECES = 8  # each batch is run in pieces, whose correlation tells if the batches are too short
_CHUNK = 1 << 16
_MAX_CELLS = 500_000


@dataclass(frozen=True)
class SimulationDetails:
    """The run behind an estimate; the warm-up is in none of these.

    Attributes
    ----------
    events, time
        The number of changes of state, and the simulated time.
    batch_means
        The mean queue lengths in each of 16 successive batches.
    """

    events: int
    time: float
    batch_means: np.ndarray


class _Trapped(Exception):
    """The path reached a state that it never leaves; the argument holds its queue lengths."""


class _Tally:
    """Time-weighted sums over a path."""

    def __init__(self, model: Model, walker: Walker) -> None:
        self._model, self._walker = model, walker
        self.products = np.zeros((model.queues, model.queues))
        self.cells: dict[tuple[int, ...], float] | None = defaultdict(float)
        self.shortest = math.inf

    def run(self, events: int) -> tuple[float, np.ndarray]:
        """Advance, and return the time that passed and the job-time in each queue."""
        time, area = 0.0, np.zeros(self._model.queues)
        for done in range(0, events, _CHUNK):
            path, stays = self._walker.advance(min(_CHUNK, events - done))
            states = self._walker.chain.states
            if math.isinf(stays[-1]):
                raise _Trapped(self._model.counts(states[path[-1]]))
            visits = np.bincount(path)
            seen = np.flatnonzero(visits)
            spent = np.bincount(path, stays)[seen]
            rows = [self._model.counts(states[number]) for number in seen.tolist()]
            counts = np.array(rows, dtype=float)
            time, area = time + spent.sum(), area + spent @ counts
            self.products += (counts.T * spent) @ counts
            self.shortest = min(self.shortest, np.median(spent / visits[seen]))
            if self.cells is not None:
                for row, stay in zip(rows, spent.tolist(), strict=True):
                    self.cells[row] += stay
                if len(self.cells) > _MAX_CELLS:
                    self.cells = None
        return time, area


def _warm_up(
    model: Model, walker: Walker, customers: float, report: Callable[[float], None]
) -> float:
    """Run until about ``customers`` have arrived, and return the events that each one took."""
    tally, rate = _Tally(model, walker), sum(model.stream_rates or ())
    events, arrived, size = 0, 0.0, 16
    while arrived < customers:
        time, _ = tally.run(size)
        events += size
        arrived += rate * time if rate else size / 2
        size = min(_CHUNK, 16 + events // 8)
        report(min(arrived, customers))
    return events / arrived


def _half_width(times: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the batch means and the 95% half-width; warn if the batches are not independent."""
    residuals = areas - np.outer(times, areas.sum(axis=0) / times.sum())
    lagged, squares = (residuals[1:] * residuals[:-1]).sum(axis=0), (residuals**2).sum(axis=0)
    if (lagged > 0.45 * squares).any():
        warn_accuracy(
            "the run is short for this load, so the confidence interval is too narrow: "
            "raise customers, or check that the model is stable"
        )
    times, areas, residuals = (
        a.reshape(_BATCHES, _PIECES, -1).sum(axis=1) for a in (times, areas, residuals)
    )
    spread, t = residuals.std(axis=0, ddof=1), special.stdtrit(_BATCHES - 1, 0.975)
    # Batch means lean to the right, which moves the quantile by the first Edgeworth term.
    skew = ((residuals / np.where(spread > 0, spread, 1)) ** 3).mean(axis=0)
    quantile = t + np.maximum(skew, 0) * (2 * t**2 + 1) / (6 * math.sqrt(_BATCHES))
    return areas / times, quantile * spread / times.mean() / math.sqrt(_BATCHES)


@method("simulation", Model, kind="estimate", rank=80)
def simulation(
    model: Model,
    *,
    customers: int = 1_000_000,
    seed: Any = None,
    warmup: float = 0.1,
    progress: bool | None = None,
) -> Result:
    """Estimate the steady state by time averages over one sample path.

    The error is the half-width of a 95% confidence interval from 16 batch means. If the batches
    are too short to be independent, an `AccuracyWarning` says so.

    Parameters
    ----------
    model
        Any model; its times may have any distribution.
    customers
        About how many arrivals to average over, at least 1000. For a model that does not state
        its arrival rates, two changes of state count as one customer.
    seed
        Makes the run repeatable: a whole number or a NumPy generator.
    warmup
        The length of the run that is thrown away first, as a fraction of ``customers``.
    progress
        Whether to show a progress bar; by default it appears after 2 seconds.

    Returns
    -------
    Result
        With `SimulationDetails`. If the path visits more than 500,000 different vectors of
        queue lengths, only means and covariances are kept.
    """
    customers = validate.integer("customers", customers, 1000)
    discarded = validate.number("warmup", warmup, positive=True) * customers
    show = None if progress is None else validate.flag("progress", progress)
    walker, pieces = walker_for(model, seed), _BATCHES * _PIECES
    tally, sums, total = _Tally(model, walker), [], customers + discarded
    try:
        with Progress("simulation", show) as bar:
            pace = _warm_up(model, walker, discarded, lambda done: bar.update(done / total))
            events = max(math.ceil(pace * customers / pieces), 2)
            for piece in range(1, pieces + 1):
                sums.append(tally.run(events))
                bar.update((discarded + customers * piece / pieces) / total)
    except _Trapped as trap:
        (counts,) = trap.args
        if any(counts):
            warn_accuracy(f"the path stopped for good at {counts}; another may stop elsewhere")
        details = SimulationDetails(0, math.inf, np.tile(counts, (_BATCHES, 1)))
        return Result(Tabulated([counts], [1.0]), math.inf if any(counts) else 0.0, details)
    times, areas = (np.array(column) for column in zip(*sums, strict=True))
    time = float(times.sum())
    batch_means, error = _half_width(times, areas)
    mean = areas.sum(axis=0) / time
    law: Law = Moments(mean, tally.products / time - np.outer(mean, mean))
    if tally.cells is not None:
        shares = np.array(list(tally.cells.values())) / time
        law = Tabulated(list(tally.cells), shares, lost=1 / (events * pieces))
    # What the run never saw could still happen about three times in a run of this length.
    error = np.maximum(error, 3 * tally.shortest / time)
    return Result(law, error, SimulationDetails(events * pieces, time, batch_means))
