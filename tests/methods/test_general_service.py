"""M/G/1 for any service time, and M/D/c."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qlib
from qlib import Deterministic, Empirical, Erlang, Exponential, MultiServer


def queue(rate, service, servers=1):
    return MultiServer(arrival_rate=rate, service_time=service, servers=servers)


def test_which_method_comes_first():
    assert queue(0.5, Erlang(2, mean=1)).methods[0] == "matrix_geometric"
    assert queue(0.5, stats.lognorm(0.5)).methods[0] == "pollaczek_khinchine"
    assert queue(0.5, Empirical([1, 1]), 3).methods[0] == "crommelin"
    assert not {"crommelin", "pollaczek_khinchine"} & {*queue(1, Empirical([1, 2]), 3).methods}


def test_phase_type_service_against_the_matrix_geometric_solution():
    model = queue(0.8, qlib.Coxian([3, 1, 2], [0.5, 0.7]))
    ours, judge = model.solve("pollaczek_khinchine"), model.solve("matrix_geometric")
    t = np.array([0, 0.3, 4, 30])
    for ask in (
        lambda s: [s.mean()[0], s.var()[0], s.mean_workload()[0], s.pgf(-0.4)],
        lambda s: [*s.pmf(np.arange(40)), s.marginal(0).ppf(0.99)],
        lambda s: [*s.waiting_time().sf(t), *s.waiting_time().pdf(t), s.waiting_time().var()],
        lambda s: [*s.sojourn_time().sf(t), *s.sojourn_time().pdf(t), s.sojourn_time().ppf(0.99)],
    ):
        assert_allclose(ask(ours), ask(judge), rtol=1e-9, atol=1e-8)


def test_known_values():
    for method in ("pollaczek_khinchine", "crommelin"):
        solution = queue(0.9, Deterministic(1)).solve(method)
        assert solution.mean() == pytest.approx([4.95], rel=1e-13)
        assert solution.waiting_time().sf(2.5) == pytest.approx(0.5560997021302, rel=1e-9)
    wait = queue(2.1, Deterministic(1), 3).solve().mean_waiting_time()
    assert wait == pytest.approx([0.2862467171414], rel=1e-12)
    assert queue(0.4, stats.pareto(2.01)).solve().mean() == pytest.approx([79.63487455542], 1e-11)
    wait = queue(0.4852245277701068, stats.lognorm(1)).solve().waiting_time()
    assert wait.sf(8) == pytest.approx(0.3627832015394, rel=1e-8)
    sojourn = queue(0.5, Exponential(mean=1)).solve().sojourn_time()
    assert sojourn.ppf(0.99) == pytest.approx(9.210340371976, rel=1e-11)


@pytest.mark.filterwarnings("ignore:.*infinite:qlib.AccuracyWarning")
def test_an_infinite_mean_still_has_percentiles():
    service = stats.pareto(1.8)
    solution = queue(0.12, service).solve("pollaczek_khinchine")
    wait, sojourn = solution.waiting_time(), solution.sojourn_time()
    assert solution.mean()[0] == solution.var()[0] == wait.mean() == sojourn.var() == np.inf
    assert solution.pmf(0) == pytest.approx(0.73)

    # The wait is a geometric sum of remaining service times.
    rng = np.random.default_rng(1)
    counts = rng.geometric(0.73, 400_000) - 1
    parts = stats.pareto(0.8).rvs(counts.sum(), rng) * rng.random(counts.sum())
    waits = np.bincount(np.repeat(np.arange(len(counts)), counts), parts, len(counts))
    assert np.mean(waits > wait.ppf(0.99)) == pytest.approx(0.01, abs=5e-4)
    sojourns = waits + service.rvs(len(waits), rng)
    assert np.mean(sojourns > sojourn.ppf(0.9)) == pytest.approx(0.1, abs=1.5e-3)


def test_many_samples_agree_with_the_law_that_they_stand_for():
    law = stats.uniform(0.2, 2)
    samples = Empirical(law.ppf((np.arange(20_000) + 0.5) / 20_000))
    ours, judge = (queue(0.6, service).solve().sojourn_time() for service in (samples, law))
    assert_allclose(ours.ppf([0.5, 0.99]), judge.ppf([0.5, 0.99]), rtol=1e-6)


@pytest.mark.parametrize(("load", "servers"), [(1e-4, 2), (0.3, 40), (0.8, 10), (0.97, 500)])
def test_constant_service_against_crommelins_series_term_by_term(load, servers):
    solution = queue(load * servers / 3, Deterministic(3), servers).solve()
    n = np.arange(1, 401)[:, None]
    k = np.arange(1, 4000)
    terms = stats.poisson(n * load * servers).pmf(n * servers + k) / n
    waiting = (terms @ k).sum()
    assert solution.mean_waiting_time() * load * servers / 3 == pytest.approx([waiting], 1e-9, 0)
    assert solution.var() == pytest.approx([load * servers + (terms @ k**2).sum()], rel=1e-9)
    delayed = -np.expm1(-(stats.poisson(n * load * servers).sf(n * servers - 1) / n).sum())
    wait = solution.waiting_time()
    assert wait.sf(0) == pytest.approx(delayed, rel=1e-9, abs=0)
    area = sum(integrate.quad(wait.sf, 3 * j, 3 * j + 3, epsabs=0)[0] for j in range(8))
    assert area == pytest.approx(wait.mean(), rel=1e-7, abs=0)
    assert integrate.quad(wait.pdf, 0, 2, epsabs=0)[0] == pytest.approx(wait.sf(0) - wait.sf(2))
    z = 1 - 0.5 / servers
    assert solution.sojourn_time().lst(load * 0.5 / 3) == pytest.approx(solution.pgf(z))


@pytest.mark.parametrize("load", [0, 1e-200, 1e-20, 0.5, 0.9999])
def test_constant_service_from_no_traffic_to_heavy_traffic(load):
    solution = queue(load, Deterministic(1)).solve("crommelin")
    exact = load + load**2 / (2 * (1 - load))
    assert abs(solution.mean()[0] - exact) <= solution.error[0]
    assert solution.sojourn_time().ppf(1e-5) == 1
    assert solution.waiting_time().sf([-1, np.inf, 1e300]).tolist() == [1, 0, 0]
    if load == 0.9999:  # the wait is nearly exponential, with many servers too
        wait = queue(300 * load, Deterministic(1), 300).solve().waiting_time()
        assert wait.ppf(0.99) == pytest.approx(np.log(100) / (600 * (1 - load)), rel=1e-3)
