"""Estimates and confidence intervals from long paths, cut into batches."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qlib import validate
from qlib.errors import warn_accuracy
from qlib.laws import Law, Moments, Tabulated
from qlib.methods.simulation.runs import Trapped, run
from qlib.models.base import Model
from qlib.progress import run_all
from qlib.registry import method
from qlib.solution import Result

_BATCHES = 16
_PIECES = 8  # each batch is run in pieces, whose correlation tells if the batches are too short


@dataclass(frozen=True)
class SimulationDetails:
    """The run behind an estimate; the warm-up is in none of these.

    Attributes
    ----------
    events, time
        The number of changes of state, and the simulated time.
    batch_means
        The mean queue lengths in each batch.
    """

    events: int
    time: float
    batch_means: np.ndarray


def _half_width(times: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the batch means and the 95% half-width; warn if the batches are not independent."""
    residuals = areas - np.outer(times, areas.sum(axis=0) / times.sum())
    lagged, squares = (residuals[1:] * residuals[:-1]).sum(axis=0), (residuals**2).sum(axis=0)
    if (lagged > 0.45 * squares).any():
        warn_accuracy(
            "the run is short for this load, so the confidence interval is too narrow: "
            "raise customers, or check that the model is stable"
        )
    batches = len(times) // _PIECES
    times, areas, residuals = (
        a.reshape(batches, _PIECES, -1).sum(axis=1) for a in (times, areas, residuals)
    )
    spread, t = residuals.std(axis=0, ddof=1), special.stdtrit(batches - 1, 0.975)
    # Batch means lean to the right, which moves the quantile by the first Edgeworth term.
    skew = ((residuals / np.where(spread > 0, spread, 1)) ** 3).mean(axis=0)
    quantile = t + np.maximum(skew, 0) * (2 * t**2 + 1) / (6 * math.sqrt(batches))
    return areas / times, quantile * spread / times.mean() / math.sqrt(batches)


@method("simulation", Model, kind="estimate", rank=80)
def simulation(
    model: Model,
    *,
    customers: int = 1_000_000,
    seed: Any = None,
    warmup: float = 0.1,
    replications: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_events: float = 1e9,
) -> Result:
    """Estimate the steady state by time averages over one sample path.

    The error is the half-width of a 95% confidence interval from 16 or more batch means. If the
    batches are too short to be independent, an `AccuracyWarning` says so.

    Parameters
    ----------
    model
        Any model; its times may have any distribution.
    customers
        About how many arrivals to average over, at least 1000 for each path. For a model that
        does not state its arrival rates, two changes of state count as one customer.
    seed
        Makes the run repeatable: a whole number or a NumPy generator.
    warmup
        The length of the run that is thrown away first, as a fraction of ``customers``.
    replications
        The number of independent paths that share ``customers``, each with its own warm-up.
    executor
        Any ``concurrent.futures`` executor, to run them on. The numbers do not depend on it.
    progress
        Whether to show a progress bar; by default it appears after 2 seconds.
    max_events
        The most changes of state, as foreseen during the warm-up. There are usually a few for
        each customer, but very many if a polling server or a phase keeps moving in light traffic.

    Returns
    -------
    Result
        With `SimulationDetails`. If the path visits more than 500,000 different vectors of
        queue lengths, only means and covariances are kept.
    """
    copies = validate.integer("replications", replications, 1)
    each = validate.integer("customers", customers, 1000 * copies) / copies
    warmup, rng = validate.number("warmup", warmup, positive=True), validate.generator(seed)
    most = validate.number("max_events", max_events, positive=True) / copies
    pieces = math.ceil(_BATCHES / copies) * _PIECES
    alone = copies == 1 and executor is None  # then the run shows its own progress
    jobs = [
        (model, stream, each, warmup, pieces, most, progress if alone else False)
        for stream in (rng.spawn(copies) if copies > 1 else [rng])
    ]
    try:
        runs = run_all(run, jobs, executor, "simulation", False if alone else progress)
    except Trapped as trap:
        (counts,) = trap.args
        if any(counts):
            warn_accuracy(f"the path stopped for good at {counts}; another may stop elsewhere")
        details = SimulationDetails(0, math.inf, np.tile(counts, (_BATCHES, 1)))
        return Result(Tabulated([counts], [1.0]), math.inf if any(counts) else 0.0, details)
    times, areas = np.hstack([r.times for r in runs]), np.vstack([r.areas for r in runs])
    time, events = float(times.sum()), sum(r.events for r in runs)
    batch_means, error = _half_width(times, areas)
    mean = areas.sum(axis=0) / time
    law: Law = Moments(mean, sum(r.products for r in runs) / time - np.outer(mean, mean))
    if all(r.cells is not None for r in runs):
        seen, spent = zip(*(cell for r in runs for cell in (r.cells or {}).items()), strict=True)
        law = Tabulated(seen, np.array(spent) / time, lost=1 / events)
    # What the run never saw could still happen about three times in a run of this length.
    error = np.maximum(error, 3 * min(r.shortest for r in runs) / time)
    return Result(law, error, SimulationDetails(events, time, batch_means))
