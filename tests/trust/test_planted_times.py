"""A small fault in a solver's own step must be caught by its check, and nothing else may be."""

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import Deterministic, Empirical, Erlang, Exponential
from qlib.methods import crommelin
from qlib.methods.branching.descendants import Cycle
from qlib.methods.generating_function import priority_equal, priority_law, priority_many
from qlib.methods.generating_function.priority_kernel import Kernel
from qlib.methods.generating_function.priority_transforms import PriorityTransforms
from qlib.methods.wiener_hopf.factorisation import Factors

FAULT = 1 + 1e-4


def one_server(load, unit, preemptive=False):
    times = [Erlang(2, mean=unit), Empirical([0, unit, 2 * unit]), stats.uniform(0, 2 * unit)]
    rates = np.array([0.3, 0.2, 0.5]) * load / unit
    return qlib.Priority(arrival_rates=rates, service_times=times, preemptive=preemptive)


def several_servers(load, unit, means, preemptive):
    times = [Exponential(mean=mean * unit) for mean in means]
    rates = 4 * load / unit / len(means) / np.array(means)
    return qlib.Priority(arrival_rates=rates, service_times=times, preemptive=preemptive, servers=4)


def queue(load, time, servers):
    rate = load * servers / time.mean()
    return qlib.MultiServer(arrival_rate=rate, service_time=time, servers=servers)


def polling(load, unit, moves, routed=0.0):
    return qlib.Polling(
        arrival_rates=np.array([0.3, 0.2, 0.5]) * load * (1 - routed) / unit,
        service_times=[Deterministic(unit), Exponential(mean=unit), Erlang(3, mean=unit)],
        switchover_times=Deterministic(moves * unit),
        disciplines=["gated", "exhaustive", qlib.Binomial(0.5)],
        routing=np.full((3, 3), routed / 3),
    )


def types(load, unit):
    return qlib.SemiMarkovQueue(
        transition_probs=[[0.8, 0.2], [0.2, 0.8]],
        interarrival_times=[Exponential(mean=1.5 * unit), Erlang(2, mean=0.5 * unit)],
        service_times=[Erlang(3, mean=0.4 * load * unit), Exponential(mean=1.6 * load * unit)],
    )


PGF = "generating_function"
# For each case: the method, and a model for a load and a unit of time.
CASES = {
    "one server": (PGF, one_server),
    "one server, preemptive": (PGF, lambda *size: one_server(*size, True)),
    "equal rates": (PGF, lambda *size: several_servers(*size, [1, 1, 1], False)),
    "equal rates, preemptive": (PGF, lambda *size: several_servers(*size, [1, 1, 1], True)),
    "two classes": (PGF, lambda *size: several_servers(*size, [1, 3], False)),
    "two classes, preemptive": (PGF, lambda *size: several_servers(*size, [3, 1], True)),
    "M/G/1": ("pollaczek_khinchine", lambda load, unit: queue(load, qlib.Gamma(0.4, mean=unit), 1)),
    "M/D/c": ("crommelin", lambda load, unit: queue(load, Deterministic(unit), 30)),
    "M/G/2": ("wiener_hopf", lambda load, unit: queue(load, Erlang(3, mean=unit), 2)),
    "types": ("wiener_hopf", types),
    "polling": ("branching", lambda *size: polling(*size, 0.3)),
    "polling, no moves": ("branching", lambda *size: polling(*size, 0)),
    "polling, routed": ("branching", lambda *size: polling(*size, 0.3, 0.4)),
}


def scaled(values):
    return values * FAULT


def first_scaled(values):
    return values[0] * FAULT, *values[1:]


def tilted(matrices):
    """Change stochastic matrices, and keep them stochastic."""
    changed = matrices * FAULT ** np.arange(matrices.shape[-1])
    return changed / changed.sum(axis=-1, keepdims=True)


def free_states_tilted(pair):
    table, inflow = pair
    return table * FAULT ** np.arange(len(table)), inflow


# The cases, the step that is spoiled, and what happens to its answer.
FAULTS = [
    (["one server", "one server, preemptive", "M/G/1"], priority_law, "_mean_waits", scaled),
    (["one server", "one server, preemptive"], PriorityTransforms, "stretch", scaled),
    (["one server", "one server, preemptive", "M/G/1"], PriorityTransforms, "_slope", scaled),
    (["equal rates", "equal rates, preemptive"], priority_equal, "_erlang", tilted),
    (["two classes", "two classes, preemptive"], Kernel, "zeros_matrices", tilted),
    (["two classes", "two classes, preemptive"], priority_many, "_free_states", free_states_tilted),
    (["M/D/c"], crommelin, "_ladder_weights", first_scaled),
    (["polling", "polling, no moves", "polling, routed"], Cycle, "squares", first_scaled),
    (["polling", "polling, no moves"], Cycle, "at_visits", scaled),
]


def assert_caught(case):
    method, model = CASES[case]
    with pytest.warns(qlib.AccuracyWarning, match="misses"):
        solution = model(0.8, 1).solve(method)
    assert not all(check.holds for check in solution.checks)


@pytest.mark.parametrize(
    ("case", "owner", "step", "spoil"),
    [(case, *fault) for cases, *fault in FAULTS for case in cases],
)
def test_a_planted_fault_is_caught(case, owner, step, spoil, monkeypatch):
    sound = getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *arguments: spoil(sound(*arguments)))
    assert_caught(case)


@pytest.mark.parametrize("case", ["M/G/2", "types"])
def test_a_fault_in_the_factors_is_caught(case, monkeypatch):
    sound = Factors.passage.func
    monkeypatch.setattr(Factors, "passage", property(lambda factors: tilted(sound(factors))))
    assert_caught(case)


@pytest.mark.parametrize("case", CASES)
def test_no_false_alarm(case):
    method, model = CASES[case]
    for load, unit in [(0.8, 1), (1e-6, 1e9), (0.01, 1), (0.999, 1e-9)]:
        checks = model(load, unit).solve(method, tol=1e-9).checks
        assert checks and all(check.holds for check in checks)
