"""The power-series algorithm for any model that states its transitions."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qlib import validate
from qlib.methods.power_series.details import PowerSeriesDetails, converge
from qlib.methods.power_series.law import SeriesLaw
from qlib.methods.power_series.series import FEWEST_TERMS, Series
from qlib.methods.power_series.states import Layers
from qlib.methods.power_series.symmetry import canonical_form
from qlib.methods.shared.far_out import FarOut
from qlib.methods.shared.state_balance import balance_check
from qlib.models.base import Model, State
from qlib.models.longest_queue import LongestQueue
from qlib.models.markov import MarkovModel
from qlib.models.polling import Polling
from qlib.progress import Progress
from qlib.registry import LAW, method
from qlib.solution import Check, Result

_JUDGED = 12  # states whose balance is checked
_DOUBT = 10  # the error of a sum is an estimate, and a check must not fail on a poor one


def _promote(model: Model) -> int | None:
    """Go ahead of iteration, precedence and truncation where their grids would be too large."""
    if isinstance(model, Polling):
        # A queue that no job joins adds little to a grid, and iteration gives its wait.
        used = sum(map(bool, model.stream_rates))
        longest = 22 / max(1 - model.utilisation, 1e-6)
        heavy = model.queues > 1 and longest >= 1000
        if used >= 4 or heavy or longest**used >= 1e6 * 8.0 ** (used - model.queues):
            return 49
    if isinstance(model, LongestQueue) and model.symmetric and model.queues >= 7:
        return 64
    return 69 if model.queues >= 4 else None


def _unseen_mode(series: Series, mean: np.ndarray, max_states: int) -> State | None:
    """Return a state that holds on to the chain, beyond the layers that the sums have heard."""
    model = series.layers.model
    if not model.arbitrary_rates:
        return None
    heard = set(series.layers.states[: series.layers.ends[series.heard(1.0)]])
    canonical = series.layers.canonical or (lambda state: state)
    # The spread of a geometric distribution is about its mean, and that of most others is less.
    traps = FarOut(model, max_states).traps(mean, 1 + abs(mean).max())
    return next((state for state in traps if canonical(state) not in heard), None)


def _check(series: Series, tol: float) -> Check:
    """Sum the series of the first states one by one, and test their balance equations."""
    layers, size = series.layers, len(series.recursion.counts)
    judged = min(layers.ends[2], _JUDGED)
    places = layers.sources(judged)
    columns = np.arange(len(places))
    table = sparse.csr_array((np.ones(len(places)), (places, columns)), (size, len(places)))
    (probs,), (errors,) = series.total(series.tame_terms(table, 1.0), 1.0, series.G, np.ones(1), 0)
    states = [layers.states[place] for place in places]
    # Moves from states beyond the last layer are missing, as when a whole queue can be cleared.
    reach = series.recursion.layer[places].max()
    stray = 0.0
    if reach == series.recursion.order:
        stray = series.beyond(reach, np.ones(1)).item() * series.recursion.outflow.max()
    return balance_check(
        layers.transitions,
        dict(zip(states, probs.tolist(), strict=True)),
        states[:judged],
        errors=dict(zip(states, (_DOUBT * errors).tolist(), strict=True)),
        stray=stray,
        slip=tol,
    )


@method(
    "power_series",
    Model,
    rank=75,
    promote=_promote,
    obstacle=lambda model: model.markov_obstacle(),
    scope="any Markov chain (times of phase type)",
    gives=LAW | {"expect"},
)
def power_series(
    model: Model,
    *,
    tol: float = 1e-7,
    G: float | None = None,
    terms: int | None = None,
    level: Callable[[State], float] | None = None,
    max_terms: int = 300,
    max_states: int = 200_000,
    progress: bool | None = None,
) -> Result:
    """Expand the steady state in powers of the load, and sum the series.

    The rates of all moves that add jobs are multiplied by a factor ``gamma``. For Poisson arrivals
    that is the load; for any other chain it is a homotopy from an empty system to the model. The
    coefficients follow one from another. They are summed after a conformal map, with the pole at
    load 1 taken out, by the epsilon algorithm.

    Parameters
    ----------
    model
        Any model that is a Markov chain.
    tol
        Error allowed, relative to each mean. Other quantities are held to it too (probabilities
        in absolute terms), each with its own warning.
    G
        The series is in ``theta = (1 + G) rho / (1 + G rho)``. By default ``G`` is about the
        least for which its terms do not grow.
    terms
        The highest power. By default it is raised until ``tol`` is met.
    level
        A function of the state; the moves that raise it get the factor. By default the number of
        jobs. Finitely many states must be within reach of each number of such moves.
    max_terms, max_states
        Where to stop raising ``terms``.
    progress
        Whether to show a bar, of the share of those limits used; by default after 2 seconds.

    Returns
    -------
    Result
        With `PowerSeriesDetails`, which gives the means at other loads and the stability
        boundary. The error is an estimate, not a bound; it is infinite if no digit is known,
        or if the chain has a mode that lies beyond the reach of the terms.

    References
    ----------
    Blanc (1987); Adan, Boxma and Resing (2001), section 2.3.

    Examples
    --------
    >>> import qlib
    >>> solution = qlib.ShortestQueue(arrival_rate=1, service_rates=[1, 1]).solve("power_series")
    >>> means, errors = solution.details.curve([0.5, 0.9])
    >>> means.sum(axis=1).round(3)
    array([1.426, 9.855])
    """
    if level is not None and not callable(level):
        raise TypeError(f"level must be a function of a state, not {level!r}")

    def height(state: State) -> float:
        if level is None:
            return sum(model.counts(state))
        return validate.number(f"level({state})", level(state), -np.inf)

    G = None if G is None else validate.number("G", G)
    terms = None if terms is None else validate.integer("terms", terms, FEWEST_TERMS)
    max_terms = validate.integer("max_terms", max_terms, FEWEST_TERMS)
    max_states = validate.integer("max_states", max_states, 1)
    trusted = not (isinstance(model, MarkovModel) or np.isnan(model.load))
    with Progress("power_series", progress) as bar:
        layers = Layers(model, height, None if level else canonical_form(model))
        layers.report = lambda order, size: bar.update(max(order / max_terms, size / max_states))
        series = Series(layers, G, terms, max_terms, max_states)
        (mean,), (error,) = converge(series, tol, np.ones(1), trusted)
        layers.report = None  # later questions add layers too, when the bar has gone
    details = PowerSeriesDetails(series, tol)
    option = "terms" if terms else "max_terms" if details.terms == max_terms else "max_states"
    advice = (
        f"It used {details.terms} terms and {details.states:,} states, with G = {details.G:.3g}: "
        f"raise {option}" + ("" if G is None else " or leave G to the method") + "."
    )
    if details.G > 10:
        advice += " Rates far apart need a large G, which slows the series: try truncation."
    worth_a_look = np.isfinite(error).any() or series.change(1.0) is not None
    if worth_a_look and (far := _unseen_mode(series, mean, max_states)) is not None:
        error = np.full(model.queues, np.inf)
        advice = (
            f"Far out, around {far}, the chain does not drift back, so it has another mode or no "
            "steady state: try truncation, and check that the model is stable."
        )
    law = SeriesLaw(series, mean, tol)
    return Result(law, error, details, advice=advice, checks=[_check(series, tol)])
