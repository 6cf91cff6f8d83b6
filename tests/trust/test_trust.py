"""Every method on random models: right within its stated error, or warning.

TRUST_DRAWS sets the models drawn for each class, and TRUST_FIRST the first seed.
With -s, each test prints its counts.
"""

import contextlib
import functools
import os
import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import qlib
from qlib import registry
from qlib.errors import collect_accuracy

draws = runpy.run_path(str(Path(__file__).with_name("draws.py")))
FIRST, COUNT = int(os.environ.get("TRUST_FIRST", 0)), int(os.environ.get("TRUST_DRAWS", 2))
# Small limits keep the run short. They also make many solves miss tol, which tests the warnings.
LIMITS = {
    "truncation": {"max_states": 2500},
    "power_series": {"max_states": 2500, "max_terms": 60},
    "precedence": {"max_states": 2500},
    "iteration": {"max_states": 10_000},
}
# For each of these, reversing the arguments named exchanges the queues.
MIRRORED = {
    qlib.ShortestQueue: ["service_rates"],
    qlib.LongestQueue: ["arrival_rates", "service_times"],
    qlib.GPS: ["arrival_rates", "service_times", "weights"],
    qlib.CoupledProcessors: ["arrival_rates", "service_times", "shared_speeds", "solo_speeds"],
}


def model_for(name, seed, unit):
    rng = np.random.default_rng([seed, *name.encode()])
    return draws["MAKERS"][name](rng, rng.choice(draws["LOADS"]), unit)


def quietly(ask):
    """Return the answer, or None if it is refused or comes with a warning."""
    with collect_accuracy() as notes, contextlib.suppress(qlib.MethodError):
        answer = ask()
        return None if notes else answer


def solve(model, method):
    """Return the solution and whether it warned, or None for a refusal."""
    with collect_accuracy() as notes, contextlib.suppress(qlib.MethodError):
        return model.solve(method, **LIMITS.get(method, {})), bool(notes)


def inconsistencies(s):
    """Yield the ways in which an unwarned solution contradicts itself."""
    model, mean = s.model, quietly(s.mean)
    corner = quietly(lambda: s.pmf(*np.indices((3,) * model.queues)))
    if corner is not None and not (corner.min() >= 0 and corner.sum() <= 1 + 1e-6):
        yield f"probabilities {corner}"
    total = quietly(lambda: s.pgf(*[1] * model.queues))
    if total is not None and not abs(total - 1) < 1e-6:
        yield f"total probability {total}"
    stays = quietly(s.mean_sojourn_time)
    # The switch does not count the job in service, and a forked job is in several queues.
    plain = model.stream_rates and type(model).__name__ not in ("Switch", "ForkJoin")
    if plain and mean is not None and stays is not None:
        rates = np.array(model.stream_rates)
        present = rates[rates > 0] @ stays[rates > 0]
        if not np.isclose(present, mean.sum(), rtol=1e-6, atol=0):
            yield f"Little's law: {present} against {mean.sum()}"
    law = None
    with contextlib.suppress(TypeError, ValueError):
        law = (
            qlib.pseudo_conservation_law
            if isinstance(model, qlib.Polling)
            else qlib.conservation_law
        )(model)
    if (
        law
        and (waits := quietly(s.mean_waiting_time)) is not None
        and not abs(law.gap(waits)) < 1e-5
    ):
        yield f"conservation law missed by {law.gap(waits)}"


# What two unwarned solutions must agree on besides the means, with the absolute error allowed.
QUESTIONS = {
    "pmf": (lambda s: s.pmf(*np.indices((3,) * s.model.queues)), 1e-9),
    "var": (lambda s: s.var(), 1e-9),
    "corr": (lambda s: np.nan_to_num(s.corr()), 1e-5),
    "workload": (lambda s: s.mean_workload(), 0),
    "sojourn": (lambda s: s.mean_sojourn_time()[np.greater(s.model.stream_rates or 1, 0)], 0),
}


def faults(name, seed, tally):
    unit = [1.0, 1e-6, 1e6][seed % 3]
    model = model_for(name, seed, unit)
    if not model.stable:
        return
    found = {}
    for method, declared in registry.applicable(model).items():
        if "tol" in declared.options() and declared.kind != "approximation":
            found[method] = solve(model, method)
            tally["refused" if not found[method] else "warned" if found[method][1] else "met"] += 1
    found = {method: pair for method, pair in found.items() if pair}
    good = [s for s, warned in found.values() if not warned]
    for s in good:
        yield from (f"{model} by {s.method}: {fault}" for fault in inconsistencies(s))
    means = {m: s for m, (s, _) in found.items() if s.headline()[0] == "mean"}
    for method, s in means.items():
        others = [other for other in means.values() if other is not s]
        judge = min(others, key=lambda other: other.error.sum(), default=None)
        if judge is not None and judge in good:
            off = abs(s.mean() - judge.mean()) - judge.error - 4e-16 * judge.mean()
            tally["judged"] += 1
            if not np.all(off <= s.error):
                tally["uncovered"] += 1
                print(f"{name} {seed}: {method} is off by {off}, with error {s.error}")
            tol = registry.choose(model, method).options()["tol"]
            if s in good and not np.all(off <= tol * judge.mean()):
                yield f"{model}: {method} gives {s.mean()}, {judge.method} {judge.mean()}"
    for question, (ask, floor) in QUESTIONS.items():
        answers = [(s, a) for s in good if (a := quietly(lambda s=s, ask=ask: ask(s))) is not None]
        for s, answer in answers[1:]:
            if not np.allclose(answer, answers[0][1], rtol=2e-5, atol=floor):
                yield f"{model}: {question} is {answer} by {s.method}, not {answers[0][1]}"
    if best := next((s for s in good if s.method in means), None):
        twins = {"in another time unit": (model_for(name, seed, 1 / unit if seed % 3 else 3.0), 1)}
        if fields := MIRRORED.get(type(model)):
            twins["mirrored"] = model.replace(**{f: getattr(model, f)[::-1] for f in fields}), -1
        for how, (twin, order) in twins.items():
            again, warned = solve(twin, best.method) or (None, True)
            if not warned and not np.allclose(again.mean()[::order], best.mean(), 1e-6, 0):
                yield f"{model} by {best.method} differs {how}: {again.mean()}"


@functools.cache
def examine(name):
    tally, found = Counter(), []
    for seed in range(FIRST, FIRST + COUNT):
        try:
            found += [f"seed {seed}: {fault}" for fault in faults(name, seed, tally)]
        except Exception as error:  # keep going, so that a long run reports every fault
            found.append(f"seed {seed}: {error!r} for {model_for(name, seed, 1.0)}")
    print(name, dict(tally), *found, sep="\n")
    return tally, found


@pytest.mark.parametrize("name", draws["MAKERS"])
def test_no_method_is_silently_wrong(name):
    assert not examine(name)[1]


def test_the_stated_error_covers_the_true_one():
    total = sum((examine(name)[0] for name in draws["MAKERS"]), Counter())
    print(dict(total))
    assert total["uncovered"] <= 0.01 * total["judged"]


def test_every_model_is_drawn():
    drawn = {type(model_for(name, 0, 1.0)).__name__ for name in draws["MAKERS"]}
    assert drawn == set(qlib.method_table()["model"])


def test_simulation_intervals_cover_in_heavy_traffic():
    queue = qlib.MultiServer(arrival_rate=0.95, service_time=qlib.Exponential(mean=1), servers=1)
    with collect_accuracy():  # a run that warns is counted like any other
        runs = [queue.solve("simulation", customers=400_000, seed=seed) for seed in range(100)]
    covered = sum(abs(s.mean()[0] - 19) <= s.error[0] for s in runs)
    print(f"{covered} of 100 intervals cover")
    assert 90 <= covered <= 99
