"""Exact sojourn times, each against something that does not use its transform."""

import heapq

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qlib
from qlib import Deterministic, Empirical, Erlang, Exponential

UNIT = Exponential(mean=1)
LEVELS = np.array([0.3, 0.6, 0.9])


def assert_fits(time, samples, tolerance):
    assert_allclose([np.mean(samples <= t) for t in time.ppf(LEVELS)], LEVELS, atol=tolerance)


def classes(rates, times, **options):
    return qlib.Priority(arrival_rates=rates, service_times=times, **options)


def polling(times, rule):
    return qlib.Polling(
        arrival_rates=[0.1, 0.2],
        service_times=times,
        switchover_times=Erlang(2, mean=0.3),
        disciplines=rule,
    )


def breakdowns(servers):
    return qlib.UnreliableServers(
        arrival_rate=0.4 * servers,
        service_rate=1,
        servers=servers,
        failure_rate=0.3,
        repair_rate=0.7,
    )


@pytest.mark.parametrize(
    "model",
    [
        classes([0.1, 0.2], [Erlang(2, mean=1), UNIT], preemptive=False),
        classes([0.1, 0.2], [UNIT, Erlang(2, mean=1)], preemptive=True),
        polling([UNIT, Erlang(2, mean=1)], "gated"),
        polling(UNIT, "exhaustive"),
        qlib.MultiServer(arrival_rate=0.6, service_time=Erlang(3, mean=1), servers=1),
        breakdowns(1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_job_leaves_behind_those_that_came_during_its_stay(model):
    method = model.methods_giving("sojourn_time")[0]
    solution, judge = model.solve(method), model.solve("truncation", tol=1e-9)
    for i, rate in enumerate(model.stream_rates):
        z = np.where(np.arange(model.queues) == i, 0.4, 1)
        assert solution.sojourn_time(i).lst(0.6 * rate) == pytest.approx(judge.pgf(*z), rel=1e-8)
        assert solution.sojourn_time(i).mean() == pytest.approx(judge.mean_sojourn_time()[i])


def tagged_tail(start, moves, t):
    """The tail of the time until a chain, given by a function of a state, first reaches None."""

    index = {state: k for k, state in enumerate(start)}
    generator = np.zeros((len(index), len(index)))
    for state, k in index.items():
        for target, rate in moves(*state):
            if target is None or target in index:
                generator[k, k] -= rate
            if target in index:
                generator[k, index[target]] += rate
    return [np.array([*start.values()]) @ linalg.expm(generator * x).sum(axis=1) for x in t]


def test_preemption_on_several_servers_follows_a_tagged_job():
    solution = classes([1, 0.5, 0.6], UNIT, preemptive=True, servers=3).solve("generating_function")
    found = qlib.MultiServer(arrival_rate=2.1, service_time=UNIT, servers=3).solve()
    start = {(k,): found.pmf(k) for k in range(90)}

    def moves(ahead):
        return [((ahead + 1,), 1.5), ((ahead - 1,), min(ahead, 3)), (None, ahead < 3)]

    time, t = solution.sojourn_time(2), [0.1, 2, 15]
    assert_allclose(time.sf(t), tagged_tail(start, moves, t), atol=1e-9)
    assert time.mean() == pytest.approx(solution.mean_sojourn_time()[2])
    step = 1e-4j
    assert time.moment(2) == pytest.approx(2 * (1 - time.lst(step).real) / 1e-8, rel=1e-5)


def test_breakdowns_follow_a_tagged_job():
    model = breakdowns(3)
    solution = model.solve("matrix_geometric")
    law = solution.law
    levels = [
        *law.head,
        *(law.start @ np.linalg.matrix_power(law.step, n) @ law.vectors for n in range(60)),
    ]
    start = {(n, m): p for n, row in enumerate(levels) for m, p in enumerate(row)}

    def moves(n, m):
        switches = [((n, m - 1), 0.3 * m), ((n, m + 1), 0.7 * (3 - m))]
        return [((n - 1, m), min(n, m)), (None, n < m), *switches]

    t = [0.1, 2, 15]
    assert_allclose(solution.sojourn_time().sf(t), tagged_tail(start, moves, t), atol=1e-9)


@pytest.mark.parametrize("method", ["matrix_geometric", "spectral", "wiener_hopf"])
def test_two_exponential_servers_have_a_closed_form(method):
    model = qlib.MultiServer(arrival_rate=1.5, service_time=UNIT, servers=2)
    t, delayed = np.array([0, 1, 9]), 9 / 14
    exact = np.exp(-t) + 2 * delayed * (np.exp(-t / 2) - np.exp(-t))
    assert method in model.methods_giving("sojourn_time")
    assert_allclose(model.solve(method).sojourn_time().sf(t), exact, rtol=1e-10)


def test_the_first_of_two_classes_is_not_interrupted():
    model = classes([1.5, 0.1], [UNIT, Exponential(mean=2)], preemptive=True, servers=2)
    solution = model.solve("generating_function")
    exact = np.exp(-1) + 9 / 7 * (np.exp(-0.5) - np.exp(-1))
    assert solution.sojourn_time(0).sf(1) == pytest.approx(exact, abs=1e-9)
    with pytest.raises(qlib.QuantityError, match="interrupted"):
        solution.sojourn_time(1)


def test_two_classes_on_two_servers_against_a_simulation():
    rng, means = np.random.default_rng(1), np.array([0.5, 2])
    kinds = rng.integers(2, size=60_000)
    arrivals, services = np.cumsum(rng.exponential(1, len(kinds))), rng.exponential(means[kinds])
    free, line, stays, coming = [0.0, 0.0], [], np.zeros(len(kinds)), 0
    for _ in kinds:
        now = heapq.heappop(free)
        while coming < len(kinds) and (not line or arrivals[coming] <= now):
            heapq.heappush(line, (kinds[coming], coming))
            coming += 1
        _, job = heapq.heappop(line)
        end = max(now, arrivals[job]) + services[job]
        heapq.heappush(free, end)
        stays[job] = end - arrivals[job]
    times = [Exponential(mean=mean) for mean in means]
    solution = classes([0.5, 0.5], times, preemptive=False, servers=2).solve("generating_function")
    for i in (0, 1):
        assert_fits(solution.sojourn_time(i), stays[kinds == i], 0.015)


def lindley(gaps, services):
    walk = np.cumsum(np.r_[0, (services - gaps)[:-1]])
    return walk - np.minimum.accumulate(walk) + services


def test_types_link_a_wait_and_its_service():
    services = [Erlang(2, mean=0.2), Erlang(3, mean=1.2)]
    model = qlib.SemiMarkovQueue(
        transition_probs=[[0.9, 0.1], [0.1, 0.9]], interarrival_times=UNIT, service_times=services
    )
    rng = np.random.default_rng(1)
    kinds = np.cumsum(rng.random(1_000_000) < 0.1) % 2
    work = np.where(kinds, *(time.rvs(len(kinds), rng) for time in services[::-1]))
    solution = model.solve("wiener_hopf")
    assert_fits(solution.sojourn_time(), lindley(UNIT.rvs(len(kinds), rng), work), 0.006)
    assert solution.sojourn_time().mean() == pytest.approx(solution.mean_sojourn_time()[0])


def test_one_interrupted_source_is_a_renewal_stream():
    model = qlib.InterruptedPoisson(
        sources=1, peak_rate=1.2, on_rate=0.3, off_rate=0.4, service_rate=1
    )
    gap = qlib.PhaseType([1, 0], [[-1.6, 0.4], [0.3, -0.3]])
    root = 0.0
    for _ in range(500):  # in GI/M/1 the sojourn time is exponential with rate 1 - root
        root = gap.lst(1 - root)
    t = np.array([0.5, 10])
    assert_allclose(model.solve().sojourn_time().sf(t), np.exp((root - 1) * t), rtol=1e-10)


def test_the_switch_against_a_simulation():
    rng = np.random.default_rng(1)
    comes = rng.random((2, 1_000_000)) < [[0.4], [0.3]]
    walk = np.cumsum(np.r_[0, comes.sum(axis=0)[:-1] - 1])
    stays = walk - np.minimum.accumulate(walk) + 1 + comes[1] * rng.integers(2, size=len(walk))
    solution = qlib.Switch(arrival_probs=[0.8, 0.6]).solve()
    time, k = solution.sojourn_time(0), np.arange(5)
    assert_allclose(time.pmf(k), np.bincount(stays[comes[0]])[k] / comes[0].sum(), atol=0.003)
    assert time.mean() == pytest.approx(solution.mean_sojourn_time()[0])


def test_shorter_queue_polling_against_a_simulation():
    rng, lines, now, stays = np.random.default_rng(1), [[], []], 0.0, []
    for step, arrives in zip(
        rng.exponential(1 / 1.6, 300_000), rng.random(300_000) < 0.6 / 1.6, strict=True
    ):
        now += step
        if arrives:
            lines[len(lines[0]) > len(lines[1])].append(now)
        elif lines[0]:
            stays.append(now - lines[0].pop(0))
            lines = lines if lines[0] else lines[::-1]
    solution = qlib.ShorterQueuePolling(arrival_rate=0.6, service_rate=1).solve()
    assert_fits(solution.sojourn_time(), np.array(stays), 0.01)


@pytest.mark.parametrize(
    "service", [Deterministic(1), Empirical([0, 0.5, 2.5]), stats.uniform(0, 2)]
)
def test_one_exhaustive_queue_is_a_queue_with_vacations(service):
    # The wait is that of M/G/1, plus what remains of a vacation.
    model = qlib.Polling(
        arrival_rates=[0.6], service_times=service, switchover_times=Deterministic(0.5)
    )
    plain = qlib.MultiServer(arrival_rate=0.6, service_time=service, servers=1).solve()
    x, w = np.polynomial.legendre.leggauss(12)
    for t in (0.5, 1, 2.5):
        exact = w @ plain.sojourn_time().sf(t - (1 + x) / 4) / 2
        assert model.solve().sojourn_time(0).sf(t) == pytest.approx(exact, abs=3e-8)


@pytest.mark.parametrize("preemptive", [False, True])
def test_services_of_length_zero_delay_nobody(preemptive):
    padded = classes([0.6, 0.3], [Empirical([0, 1]), UNIT], preemptive=preemptive).solve()
    plain = classes([0.3, 0.3], [Deterministic(1), UNIT], preemptive=preemptive).solve()
    t = [0, 0.5, 1, 3]
    assert_allclose(padded.waiting_time(1).sf(t), plain.waiting_time(1).sf(t), atol=2e-8)
    assert_allclose(padded.sojourn_time(1).sf(t), plain.sojourn_time(1).sf(t), atol=2e-8)
