"""Bounds bound, limits are approached, and a bare solve() prefers neither."""

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import Deterministic, Erlang, Exponential, ForkJoin, ShortestQueue

ONE = Exponential(mean=1)


def shortest(load, rates=(1, 1), **others):
    return ShortestQueue(arrival_rate=load * sum(rates), service_rates=rates, **others)


@pytest.mark.parametrize("load", [0, 1e-6, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
def test_halfin_bounds_bound(load):
    model = shortest(load, (1e6, 1e6))
    exact, found = model.solve(), model.solve("halfin_bounds")
    slack = exact.error.sum()
    assert found.bounds[0] - slack <= exact.mean().sum() <= found.bounds[1] + slack
    assert found.kind == "bounds" and found.mean().sum() == pytest.approx(np.mean(found.bounds))
    assert found.bounds[0] >= 2 * load / (1 - load**2) * (1 - 1e-11)
    assert found.bounds[1] <= found.bounds[0] * (
        1 + min(0.15, load**2, (1 - load) * (1 - np.log1p(-load)))
    )


def test_heavy_traffic_limit():
    solutions = [(m.solve("heavy_traffic"), m.solve()) for m in map(shortest, (0.9, 0.99, 0.999))]
    for gap, (limit, exact) in zip((0.1, 0.01, 0.001), solutions, strict=True):
        assert limit.mean() == pytest.approx(exact.mean(), rel=1.2 * gap)
        assert limit.cov() == pytest.approx(exact.cov(), rel=gap)
        assert limit.mean_waiting_time() == pytest.approx(limit.mean_sojourn_time() - 1)
    with pytest.raises(qlib.MethodError, match="shorter than a service"):
        shortest(0.2).solve("heavy_traffic").mean_waiting_time()


@pytest.mark.parametrize("rule", ["shortest", "expected_delay"])
def test_heavy_traffic_limit_with_unequal_servers(rule):
    errors = [
        abs(m.solve("heavy_traffic").mean() / m.solve("truncation", tol=1e-4).mean() - 1).max()
        for m in (shortest(load, (1, 2), rule=rule) for load in (0.8, 0.95))
    ]
    assert errors[1] < min(errors[0] / 2, 0.15)


@pytest.mark.parametrize("load", [0.01, 0.5, 0.99])
def test_nelson_philips(load):
    assert shortest(load, (1,)).solve("nelson_philips").mean() == pytest.approx(load / (1 - load))
    found, exact = (shortest(load, (2, 2)).solve(name) for name in ("nelson_philips", None))
    wait = load**2 / ((1 + load) * (1 - load**2))
    assert found.mean_waiting_time() == pytest.approx(wait)
    assert found.mean() == pytest.approx(exact.mean(), rel=0.03)


def test_nelson_philips_for_many_queues():
    model = shortest(0.6, [1] * 8)
    run = model.solve("simulation", customers=20_000, seed=1)
    assert model.solve("nelson_philips").mean().sum() == pytest.approx(run.mean().sum(), rel=0.05)


@pytest.mark.parametrize("load", [0, 1e-6, 0.5, 0.999])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_two_equal_fork_join_servers(load, unit):
    model = ForkJoin(arrival_rate=load / unit, service_times=Exponential(mean=unit))
    exact, bounds = unit * (12 - load) / (8 * (1 - load)), model.solve("sojourn_bounds")
    assert model.solve("nelson_tantawi").mean_sojourn_time() == pytest.approx(
        exact, abs=0, rel=1e-12
    )
    assert bounds.details.lower <= exact <= bounds.details.upper
    assert bounds.details.upper == pytest.approx(1.5 * unit / (1 - load), rel=1e-7, abs=0)
    assert bounds.mean() == pytest.approx([load / (1 - load)] * 2)


def lindley(model, jobs=40_000):
    """The mean sojourn time of simulated jobs, with no solo jobs."""
    rng = np.random.default_rng(1)
    services = np.array([time.rvs(jobs, rng) for time in model.service_times])
    walk = np.cumsum(services - rng.exponential(1 / model.arrival_rate, jobs), axis=1)
    waits = walk - np.minimum.accumulate(walk, axis=1)
    return (waits[:, :-1] + services[:, 1:]).max(axis=0).mean()


@pytest.mark.parametrize(
    "times",
    [[ONE] * 4, [ONE] * 32, [Erlang(3, mean=1)] * 5, [ONE, Deterministic(1), stats.lognorm(0.4)]],
    ids=["4", "32", "Erlang", "mixed"],
)
def test_fork_join_with_more_servers(times):
    model = ForkJoin(arrival_rate=0.5, service_times=times)
    simulated, (lower, upper) = lindley(model), model.solve("sojourn_bounds").details
    assert lower < simulated < upper < 3 * lower
    if model.exponential:
        assert model.solve("nelson_tantawi").mean_sojourn_time() == pytest.approx(
            simulated, rel=0.05
        )


def test_fork_join_with_solo_jobs_and_unequal_servers():
    times = [ONE, Exponential(mean=0.5)]
    model = ForkJoin(arrival_rate=0.2, service_times=times, solo_rates=[0.2, 0.7])
    exact, found = model.solve("truncation"), model.solve("sojourn_bounds")
    assert found.details.lower < exact.mean_sojourn_time() < found.details.upper
    assert found.mean() == pytest.approx(exact.mean()) and "nelson_tantawi" not in model.methods
    lopsided = ForkJoin(arrival_rate=0.5, service_times=[ONE, Exponential(mean=1e-3)])
    assert lopsided.solve("sojourn_bounds").details == pytest.approx([2, 2], rel=1e-5)
    heavy = model.replace(service_times=stats.pareto(2.5, scale=0.1))
    assert "sojourn_bounds" not in heavy.methods


def test_they_come_after_the_baselines():
    for model in (shortest(0.5), ForkJoin(arrival_rate=0.5, service_times=[ONE] * 9)):
        last = model.methods[model.methods.index("simulation") + 1 :]
        assert last in (
            ["halfin_bounds", "nelson_philips", "heavy_traffic"],
            ["sojourn_bounds", "nelson_tantawi"],
        )


def test_halfin_bounds_check_the_optimum_of_their_program(monkeypatch):
    from qlib.methods import halfin_bounds

    solve = halfin_bounds.optimize.linprog

    def shifted(*arguments):
        optimum = solve(*arguments)
        optimum.x[0] += 1e-3
        return optimum

    monkeypatch.setattr(halfin_bounds.optimize, "linprog", shifted)
    with pytest.warns(qlib.AccuracyWarning, match="states with two jobs"):
        qlib.ShortestQueue(arrival_rate=1.2, service_rates=[1, 1]).solve("halfin_bounds")
