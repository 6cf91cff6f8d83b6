import pickle

import numpy as np
import pytest

import qlib
from qlib import Binomial, BranchingRule, Deterministic, Exponential, Polling

BASE = Polling(
    arrival_rates=[0.25, 0.25],
    service_times=Exponential(mean=1),
    switchover_times=Exponential(mean=1),
)


def test_a_limit_asks_more_than_a_load_below_one():
    limited = BASE.replace(disciplines=["gated", 1])
    assert limited.load == 0.5 and limited.utilisation == 1 and not limited.stable
    with pytest.raises(qlib.UnstableError, match="limit of 1 must join queue 1"):
        limited.solve()
    assert BASE.replace(disciplines=2).stable
    assert limited.replace(switchover_times=None).stable


def test_routed_jobs_count_towards_the_load():
    model = BASE.replace(routing=[[0, 1], [0, 0.5]])
    assert model.stream_rates == (0.25, 1.0)
    with pytest.raises(qlib.UnstableError, match="1.25"):
        model.solve()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rates": [0.1, -1]}, r"arrival_rates\[1\]"),
        ({"service_times": 2}, "rate or a mean"),
        ({"switchover_times": [Deterministic(1)]}, "switchover_times must have 2"),
        ({"disciplines": "gate"}, "'exhaustive', 'gated'"),
        ({"disciplines": [1, 0]}, r"disciplines\[1\]"),
        ({"disciplines": 1.5}, "whole number"),
        ({"disciplines": True}, "must be a number"),
        ({"disciplines": lambda z: z}, "three arguments"),
        ({"disciplines": lambda z, serve, busy: z}, "chance of being served"),
        ({"disciplines": lambda z, serve, busy: z * serve(z)}, "sum to 1"),
        ({"routing": [[0.6, 0.6], [0, 0]]}, "at most 1"),
        ({"routing": [[0, 1], [1, 0]]}, "every job leave"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BASE.replace(**change)


def test_rules_are_checked_and_have_one_form():
    assert BranchingRule([1, 1, 1]) == BranchingRule([1])
    assert BranchingRule([1, 0, 0.5]).chances == (1, 0)
    assert repr(Binomial(0.5, exhaustive=True)) == "Binomial(0.5, exhaustive=True)"
    with pytest.raises(ValueError, match="never served"):
        BranchingRule([0, 1])
    model = BASE.replace(disciplines=[Binomial(0.5), np.int64(3)])
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_function_has_no_dynamics():
    model = BASE.replace(disciplines=lambda z, serve, busy: serve(z))
    assert model.methods == ["branching", "iteration"]
    with pytest.raises(qlib.MethodError, match="transform only"):
        model.solve("simulation")


def test_rounds_that_take_no_time_are_summed():
    model = BASE.replace(switchover_times=None, disciplines=Binomial(0.5))
    service = next(c for c in model.clocks((2, 1, 0, (1, 0))) if c.name[0] == "service")
    assert dict(service.outcomes) == pytest.approx(
        {(1, 1, 1, (1, 0)): 2 / 3, (1, 1, 0, (1, 0)): 1 / 3}
    )


def test_littles_law_does_not_give_the_wait_of_a_rare_arrival():
    model = BASE.replace(arrival_rates=[0.1, 0])
    wait, rare = model.solve("truncation").mean_waiting_time()
    assert wait == pytest.approx(model.solve().mean_waiting_time()[0]) and np.isnan(rare)
    nobody = BASE.replace(arrival_rates=[0, 0]).solve("truncation")
    for quantity in (nobody.mean_waiting_time, nobody.mean_sojourn_time):
        with pytest.raises(qlib.MethodError, match="methods that do: branching, iteration$"):
            quantity()
    assert nobody.mean_workload().tolist() == [0, 0]


def test_a_limited_model_with_a_rare_arrival_goes_to_the_method_that_gives_its_wait():
    busy = Polling(arrival_rates=[0.1] * 4, service_times=Exponential(mean=1), disciplines=1)
    assert busy.methods[:2] == ["power_series", "iteration"]
    solution = busy.replace(arrival_rates=[0.1, 0.1, 0, 0.1]).solve()
    assert (solution.mean_waiting_time() > 0).all() and solution.sources[-1][
        "method"
    ] == "iteration"
