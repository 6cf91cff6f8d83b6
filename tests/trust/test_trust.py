"""Every method on random models: right within its stated error, or warning.

TRUST_DRAWS sets the models drawn for each class, and TRUST_FIRST the first seed.
A fixed list of gentle models makes sure that every method solves, and is judged, on every class
that it is declared for. With -s, each test prints its counts.
"""

import contextlib
import dataclasses
import os
import runpy
from collections import Counter
from functools import cache, partial, wraps
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import registry
from qlib.errors import collect_accuracy

draws = runpy.run_path(str(Path(__file__).with_name("draws.py")))
FIRST, COUNT = int(os.environ.get("TRUST_FIRST", 0)), int(os.environ.get("TRUST_DRAWS", 2))
# Small limits keep the run short. They also make many solves miss tol, which tests the warnings.
LIMITS = {
    "truncation": {"max_states": 2500, "progress": False},
    "power_series": {"max_states": 2500, "max_terms": 60, "progress": False},
    "precedence": {"max_states": 2500, "progress": False},
    "iteration": {"max_states": 10_000},
    "simulation": {"customers": 20_000, "max_events": 500_000, "progress": False},
}
ANY_WIDTH = 1e100  # stands for the tol of a bound, which is held to its stated error alone
ROUGHLY = 3  # the factor by which an approximation for heavy traffic may miss a gentle model


def model_for(name, seed, unit):
    rng = np.random.default_rng([seed, *name.encode()])
    return draws["MAKERS"][name](rng, rng.choice(draws["LOADS"]), unit)


def quietly(ask):
    """Return the answer, or None if it is refused or comes with a warning."""
    with collect_accuracy() as notes, contextlib.suppress(qlib.MethodError):
        answer = ask()
        return None if notes else answer


def solve(model, method, **options):
    """Return the solution and whether it warned, or None for a refusal."""
    with collect_accuracy() as notes, contextlib.suppress(qlib.MethodError):
        return model.solve(method, **LIMITS.get(method, {}), **options), bool(notes)


def wrong_means(s, name, means, floors):
    """Yield the streams whose distribution of a time does not have the mean that is given."""
    for i in np.flatnonzero(s.model.stream_rates or 1):
        mean = quietly(lambda i=i: getattr(s, name)(i).mean())
        if mean is not None and not np.isclose(mean, means[i], rtol=2e-5, atol=floors[i]):
            yield f"{name}({i}) has a distribution with mean {mean}, and the mean {means[i]}"


def inconsistencies(s):
    """Yield the ways in which an unwarned solution contradicts itself."""
    model, mean = s.model, quietly(s.mean)
    corner = quietly(lambda: s.pmf(*np.indices((3,) * model.queues)))
    if corner is not None and not (corner.min() >= 0 and corner.sum() <= 1 + 1e-6):
        yield f"probabilities {corner}"
    total = quietly(lambda: s.pgf(*[1] * model.queues))
    if total is not None and not abs(total - 1) < 1e-6:
        yield f"total probability {total}"
    moments = quietly(lambda: [s.marginal(0).moment(k) for k in (0, 1)])
    if moments and not np.allclose(moments, [1, mean[0]], rtol=1e-6, atol=1e-12):
        yield f"a marginal with the sum and mean {moments}, and the mean {mean[0]}"
    stays = quietly(s.mean_sojourn_time)
    # The switch does not count the job in service, and a forked job is in several queues.
    # A chain of the reader's may lose jobs.
    plain = model.stream_rates and type(model).__name__ not in ("Switch", "ForkJoin", "MarkovModel")
    if plain and mean is not None and stays is not None:
        rates = np.array(model.stream_rates)
        present = rates[rates > 0] @ stays[rates > 0]
        if not np.isclose(present, mean.sum(), rtol=1e-6, atol=0):
            yield f"Little's law: {present} against {mean.sum()}"
    if stays is not None:
        yield from wrong_means(s, "sojourn_time", stays, 0 * stays)
    if (delays := quietly(s.mean_waiting_time)) is None:
        return
    yield from wrong_means(s, "waiting_time", delays, 0 * delays if stays is None else 1e-9 * stays)
    law = qlib.pseudo_conservation_law if isinstance(model, qlib.Polling) else qlib.conservation_law
    try:
        gap = law(model).gap(delays)
    except (TypeError, ValueError):  # the model has no such law
        return
    if not abs(gap) < 1e-5:
        yield f"conservation law missed by {gap}"


def tails(s, name, times):
    """Return the chances of a longer time than each of ``times``, for the last stream."""
    return getattr(s, name)(s.model.streams - 1).sf(times)


def lopsided(state):
    """A function of a state that is not a polynomial, and tells its first entry from its last."""
    return (state[0] > 0) + state[-1] * 0.5 ** state[0]


def expectation(s):
    # A sum over the probabilities of long queues would take most of the test's time.
    return s.expect(lopsided) if np.prod(1 + 4 * s.mean()) < 100 else None


# What two unwarned solutions must agree on besides the means, with the absolute error allowed.
QUESTIONS = {
    "pmf": (lambda s: s.pmf(*np.indices((3,) * s.model.queues)), 1e-9),
    "marginal": (lambda s: s.marginal(s.model.queues - 1).sf([0, 3, 30]), 1e-7),
    "var": (lambda s: s.var(), 1e-9),
    "corr": (lambda s: np.nan_to_num(s.corr()), 1e-5),
    "expect": (expectation, 1e-7),
    "workload": (lambda s: s.mean_workload(), 0),
    "sojourn": (lambda s: s.mean_sojourn_time()[np.greater(s.model.stream_rates or 1, 0)], 0),
}


def disagreements(good, compared):
    """Yield the questions to which unwarned solutions of one model give different answers.

    The methods whose workloads were compared are added to ``compared``.
    """
    questions = dict(QUESTIONS)
    for s in good:
        if (stays := quietly(s.mean_sojourn_time)) is not None and np.isfinite(stays[-1]):
            times = stays[-1] * np.array([0, 0.37, 2.9])
            for name in ("waiting_time", "sojourn_time"):
                questions[name] = partial(tails, name=name, times=times), 1e-7
            break
    for question, (ask, floor) in questions.items():
        answers = [(s, a) for s in good if (a := quietly(partial(ask, s))) is not None]
        if question == "workload" and len(answers) > 1:
            compared.update(s.method for s, _ in answers if s.headline()[0] == "mean workload")
        for s, answer in answers:
            first, expected = answers[0]
            if question.endswith(("_time", "marginal")) and not np.all(
                (answer >= 0) & (answer <= 1)
            ):
                yield f"{question} has the probabilities {answer} by {s.method}"
            if not np.allclose(answer, expected, rtol=2e-5, atol=floor):
                yield f"{question} is {answer} by {s.method}, and {expected} by {first.method}"


class Outcome(NamedTuple):
    """The means that a method gave, in the order of the queues of the first model."""

    method: str
    mean: np.ndarray
    error: np.ndarray
    tol: float
    warned: bool


def misses(outcomes, tally, label, compared):
    """Judge each outcome by the most accurate one of another method, and by its own twin.

    The methods that did not warn and had a judge are added to ``compared``.
    """
    for one in outcomes:
        good = [other for other in outcomes if other is not one and not other.warned]
        twins = [other for other in good if other.method == one.method]
        others = [other for other in good if other.method != one.method]
        judges = sorted(others, key=lambda other: other.error.sum())[:1]
        if one.method == "product formula":
            continue
        for judge in judges + twins:
            off = abs(one.mean - judge.mean) - judge.error - 4e-16 * judge.mean
            if judge.method != one.method:
                tally["judged"] += 1
                if not one.warned and any(other.tol < ANY_WIDTH for other in others):
                    compared.add(one.method)
                if not np.all(off <= one.error):
                    tally["uncovered"] += 1
                    print(f"{label}: {one} is off by {off}, says {judge.method}")
            # A bound has no tol, and must simply hold.
            allowed = one.error if one.tol == ANY_WIDTH else one.tol * judge.mean
            if not one.warned and not np.all(off <= allowed):
                yield f"{one} against {judge}"


def simulate(model, seed, known, tally, label, compared):
    """Count the intervals of a short simulation that cover a mean known from another method."""
    s, warned = solve(model, "simulation", seed=seed) or (None, True)
    if not warned:
        off = (abs(s.mean() - known.mean) / np.maximum(s.error, 1e-300))[known.mean > 0]
        tally.update({"intervals": len(off), "intervals that miss": int((off > 1).sum())})
        if (off > 3).any():
            print(f"{label}: simulation gives {s.mean()} ± {s.error}, not {known.mean}")
        else:  # for some general times, each is the only judge of the other
            compared.update(["simulation", known.method])


def approximate(model, known, compared):
    """Add to ``compared`` the approximations that are roughly right."""
    for method, declared in registry.applicable(model).items():
        s = declared.kind == "approximation" and quietly(partial(model.solve, method))
        if s and 1 / ROUGHLY < s.mean().sum() / known.mean.sum() < ROUGHLY:
            compared.add(method)


def faults(model, twin, seed, tally, label, compared):
    """Solve a model and its twin, which has another time unit and, if it can, swapped queues."""
    mirror, outcomes = draws["mirrored"](twin), []
    if (exact := getattr(getattr(model, "rule", None), "mean", None)) is not None:
        outcomes.append(Outcome("product formula", exact, 1e-13 * exact, 1e-13, False))
    for version, order in (model, 1), (mirror or twin, -1 if mirror else 1):
        good = []
        for method, declared in registry.applicable(version).items():
            if declared.kind in ("approximation", "estimate"):
                continue
            tol = declared.options().get("tol")
            if tol and version is not model and seed % 2:
                tol = 1e-4  # a method that may stop early must be truthful too
            s, warned = solve(version, method, **({"tol": tol} if tol else {})) or (None, True)
            tally["refused" if s is None else "warned" if warned else "met"] += 1
            if s is not None and not s.checks:
                yield f"{version}: {method} has not checked its answer"
            good += [s] if tol and not warned else []
            if s is not None and s.headline()[0] == "mean":
                found = s.mean()[::order], s.error[::order]
                outcomes.append(Outcome(method, *found, tol or ANY_WIDTH, warned))
        if version is model:
            for s in good:
                yield from (f"{model} by {s.method}: {fault}" for fault in inconsistencies(s))
            yield from (f"{model}: {fault}" for fault in disagreements(good, compared))
    known = [one for one in outcomes if not one.warned and one.tol < 1e-6]
    if known:
        simulate(model, seed, known[0], tally, label, compared)
    if known and label.startswith("gentle"):
        approximate(model, known[0], compared)
    yield from (f"{model}: {fault}" for fault in misses(outcomes, tally, label, compared))


@cache
def examine(name):
    tally, found = Counter(), []
    for seed in range(FIRST, FIRST + COUNT):
        units = [(1.0, 3.0), (1e-6, 1e6), (1e6, 1e-6)][seed % 3]
        try:
            model, twin = (model_for(name, seed, unit) for unit in units)
            if model.stable:
                wrong = faults(model, twin, seed, tally, f"{name} {seed}", set())
                found += [f"seed {seed}: {fault}" for fault in wrong]
        except Exception as error:  # keep going, so that a long run reports every fault
            found.append(f"seed {seed}: {error!r} for {model_for(name, seed, 1.0)}")
    print(name, dict(tally), *found, sep="\n")
    return tally, found


GENTLE = list(zip(draws["gentle_models"](1.0), draws["gentle_models"](60.0), strict=True))
CLASSES = sorted({type(model) for model, _ in GENTLE}, key=lambda kind: kind.__name__)


def unjudged(kind):
    """Return the declarations for a class that no gentle model has seen solve and pass a judge."""
    waiting = {(d.name, d.scope) for d in registry.DECLARATIONS if issubclass(kind, d.model)}
    for model, twin in GENTLE:
        if type(model) is kind:
            compared = set()
            assert not list(faults(model, twin, 0, Counter(), "gentle", compared))
            usable = registry.applicable(model).values()
            waiting -= {(d.name, d.scope) for d in usable if d.name in compared}
    return waiting


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_every_declared_method_solves_and_is_judged(kind):
    assert not unjudged(kind)


@pytest.mark.parametrize("name", ["compensation", "boundary_value", "truncation", "simulation"])
def test_a_method_that_refuses_is_noticed(name, monkeypatch):
    def refusing(declared):
        @wraps(declared.solver)
        def solver(model, **options):
            raise qlib.MethodError("not today")

        return dataclasses.replace(declared, solver=solver) if declared.name == name else declared

    monkeypatch.setattr(registry, "DECLARATIONS", list(map(refusing, registry.DECLARATIONS)))
    assert [method for method, _ in unjudged(qlib.ShorterQueuePolling)] == [name]


@pytest.mark.parametrize("name", draws["MAKERS"])
def test_no_method_is_silently_wrong(name):
    assert not examine(name)[1]


def test_the_stated_error_covers_the_true_one():
    total = sum((examine(name)[0] for name in draws["MAKERS"]), Counter())
    print(dict(total))
    assert total["uncovered"] <= 0.01 * total["judged"]
    missed, intervals = total["intervals that miss"], total["intervals"]
    assert stats.binomtest(missed, intervals, 0.05, alternative="greater").pvalue > 0.001


def test_every_model_is_drawn():
    drawn = {type(model_for(name, 0, 1.0)).__name__ for name in draws["MAKERS"]}
    assert drawn == set(qlib.method_table()["model"]) == {kind.__name__ for kind in CLASSES}


def test_simulation_intervals_cover_in_heavy_traffic():
    queue = qlib.MultiServer(arrival_rate=0.95, service_time=qlib.Exponential(mean=1), servers=1)
    with collect_accuracy():  # a run that warns is counted like any other
        runs = [queue.solve("simulation", customers=400_000, seed=seed) for seed in range(100)]
    covered = sum(abs(s.mean()[0] - 19) <= s.error[0] for s in runs)
    print(f"{covered} of 100 intervals cover")
    assert 90 <= covered <= 99
