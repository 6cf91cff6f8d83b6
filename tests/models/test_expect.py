"""The mean of a function of the state, and Little's law with the jobs that are accepted."""

import numpy as np
import pytest

import qlib
from qlib.errors import collect_accuracy

EXP = qlib.Exponential(mean=1)
GENERAL = ["truncation", "power_series"]
FARM = qlib.UnreliableServers(
    arrival_rate=1.2, service_rate=1, servers=3, failure_rate=0.25, repair_rate=0.75
)


def single(load):
    return qlib.MultiServer(arrival_rate=load, service_time=EXP, servers=1)


@pytest.mark.parametrize("method", [*GENERAL, "matrix_geometric", "spectral"])
@pytest.mark.parametrize("load", [1e-4, 0.5, 0.8])
def test_functions_of_a_geometric_queue(method, load):
    s, close = single(load).solve(method), 1e-6 if method == "power_series" else 1e-8
    assert s.expect(lambda n: n[0] ** 2) == pytest.approx(
        load * (1 + load) / (1 - load) ** 2, close
    )
    assert s.expect(lambda n: 0.3 ** n[0]) == pytest.approx((1 - load) / (1 - 0.3 * load), close)
    assert s.expect(lambda n: n[0] > 3) == pytest.approx(load**4, abs=close / 10)
    assert s.expect(lambda n: n[0] >= 50) == pytest.approx(load**50, abs=close / 10)
    assert s.expect(lambda n: np.float32(2)) == pytest.approx(2, close)


@pytest.mark.parametrize("method", [*GENERAL, "matrix_geometric"])
@pytest.mark.parametrize(
    ("load", "base"), [(0.5, 1.5), (0.5, 1.98), (0.5, 2), (0.5, 3), (0.95, 1.1)]
)
def test_a_fast_growing_function_is_right_or_warns(method, load, base):
    with collect_accuracy() as notes:
        value = single(load).solve(method).expect(lambda n: base ** n[0])
    if load * base >= 1:
        assert notes
    else:
        assert notes or value == pytest.approx((1 - load) / (1 - load * base), rel=1e-6)
        assert not (notes and base == 1.5 and method != "power_series")


def test_a_threshold_beyond_the_terms_is_not_taken_for_nothing():
    with pytest.warns(qlib.AccuracyWarning, match="expect"):
        single(0.99).solve("power_series", max_terms=60).expect(lambda n: n[0] > 100)


@pytest.mark.parametrize(
    "method", [*GENERAL, "matrix_geometric", "spectral", "generating_function"]
)
def test_a_strip_shows_its_phase(method):
    s = FARM.solve(method)
    assert s.expect(lambda state: state[1]) == pytest.approx(3 * 0.75, rel=1e-7)
    assert s.expect(min) == pytest.approx(1.2, rel=1e-7)  # the busy servers do the work offered


@pytest.mark.parametrize("method", [*GENERAL, "compensation", "boundary_value"])
def test_an_asymmetric_function_of_equal_queues(method):
    s = qlib.ShortestQueue(arrival_rate=1.4, service_rates=[1, 1]).solve(method)
    assert s.expect(lambda n: n[1] > 0) == pytest.approx(0.7, rel=1e-7)
    assert s.expect(lambda n: n[0] * n[1]) == pytest.approx(s.cov()[0, 1] + s.mean().prod(), 1e-6)
    assert s.expect(lambda n: n == (2, 1)) == pytest.approx(s.pmf(2, 1), abs=1e-7)


def test_many_equal_queues():
    four = qlib.ShortestQueue(arrival_rate=1.2, service_rates=[1] * 4).solve("power_series")
    assert four.expect(lambda n: n[2] > 0) == pytest.approx(0.3, rel=1e-7)
    ten = qlib.ShortestQueue(arrival_rate=1, service_rates=[1] * 10).solve("power_series")
    assert ten.expect(np.count_nonzero) == pytest.approx(1, rel=1e-7)
    with pytest.raises(qlib.MethodError, match="treat them alike"):
        ten.expect(lambda n: n[0])


MODELS = [
    FARM,
    qlib.MultiServer(arrival_rate=1, service_time=qlib.Erlang(2, mean=1), servers=2),
    qlib.Switch(arrival_probs=[0.5, 0.5]),
    qlib.ShortestQueue(arrival_rate=0.6, service_rates=[1, 1]),
    qlib.Priority(arrival_rates=[0.1, 0.2], service_times=qlib.Deterministic(1), preemptive=False),
    qlib.Polling(arrival_rates=[0.1, 0.2], service_times=EXP, switchover_times=EXP),
    qlib.ForkJoin(arrival_rate=0.3, service_times=[EXP, EXP]),
    qlib.GPS(arrival_rates=[0.1, 0.2], service_times=EXP, weights=[1, 2]),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_the_methods_that_are_said_to_give_it_do(model):
    giving = model.methods_giving("expect")
    assert giving
    for method in set(model.methods) - {"simulation"}:
        s = model.solve(method)
        if method in giving:
            assert s.expect(lambda state: state[0]) == pytest.approx(s.mean()[0], rel=1e-6), method
        else:
            with pytest.raises(qlib.MethodError, match="expect"):
                s.expect(sum)


@pytest.mark.parametrize("method", [*GENERAL, "matrix_geometric"])
def test_a_bad_function_is_named(method):
    s = FARM.solve(method)
    for function in (lambda state: state, lambda state: None, lambda state: 1j):
        with pytest.raises(TypeError, match="one real number"):
            s.expect(function)
    with pytest.raises(ValueError, match="finite"):
        s.expect(lambda state: np.nan)


def stays(moves, rates, method="truncation", start=None, **options):
    start = start or (0,) * len(rates)
    model = qlib.MarkovModel(start=start, transitions=moves, arrival_rates=rates, **options)
    return model.solve(method).mean_sojourn_time()


@pytest.mark.parametrize("method", GENERAL)
def test_lost_jobs_do_not_count(method):
    def buffer(s):
        return [((s[0] + 1,), 3 * (s[0] < 5)), ((s[0] - 1,), 2 * min(s[0], 2))]

    def balking(s):
        return [((s[0] + 1,), 2 / (s[0] + 1)), ((s[0] - 1,), 1 * (s[0] > 0))]

    def batches(s):  # of three jobs, to five servers with no waiting room
        return [((min(s[0] + 3, 5),), 0.5), ((s[0] - 1,), s[0] / 2)]

    assert stays(buffer, [3], method) == pytest.approx([0.7308575803982], rel=1e-7)
    assert stays(balking, [2], method) == pytest.approx([2 / (1 - np.exp(-2))], rel=1e-7)
    assert stays(batches, [1.5], method) == pytest.approx([2], rel=1e-7)


def test_a_simulation_counts_the_accepted_jobs_too():
    def buffer(s):
        return [((s[0] + 1,), 3 * (s[0] < 5)), ((s[0] - 1,), 2 * min(s[0], 2))]

    model = qlib.MarkovModel(start=(0,), transitions=buffer, arrival_rates=[3])
    s = model.solve("simulation", seed=1, customers=100_000)
    assert s.mean_sojourn_time() == pytest.approx([0.7308575803982], rel=0.02)
    assert model.solve().mean_sojourn_time() == pytest.approx([0.7308575803982], rel=1e-9)


def test_a_job_that_abandons_counts_until_it_leaves():
    assert stays(lambda s: [((s[0] + 1,), 4), ((s[0] - 1,), s[0] / 3)], [4]) == pytest.approx([3])


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("room", [3, np.inf])
def test_queues_in_tandem(method, room):
    def moves(state):  # with a server for every job
        m, n = state
        return [((m + 1, n), 1.0 * (m < room)), ((m - 1, n + 1), m / 2), ((m, n - 1), n)]

    assert stays(moves, [1], method, (0, 0)) == pytest.approx([3])
    assert stays(moves, [1, 1], method) == pytest.approx([2, 1])
    assert stays(moves, [1, 0], method) == pytest.approx([2, np.nan], nan_ok=True)


def jockeying(a, b):
    def moves(state):
        m, n = state
        yield from [((m + 1, n), a), ((m, n + 1), b), ((m - 1, n), m), ((m, n - 1), n)]
        yield from [((m - 1, n + 1), m), ((m + 1, n - 1), n)]

    return moves


@pytest.mark.parametrize("method", GENERAL)
def test_jobs_that_change_queues(method):
    assert stays(jockeying(1, 0.2), [1.2], method, (0, 0)) == pytest.approx([1])
    assert stays(jockeying(0.5, 0.5), [0.5, 0.5], method, symmetric=True) == pytest.approx([1, 1])
    with pytest.warns(qlib.AccuracyWarning, match="total rate alone"):
        stays(jockeying(1, 0.2), [1, 0.2], method)


def test_a_rate_that_the_moves_contradict_gives_a_warning():
    with pytest.warns(qlib.AccuracyWarning, match="every job of a batch"):
        stays(lambda s: [((s[0] + 2,), 1), ((s[0] - 1,), s[0])], [1])

    def retrial(state):  # only the orbit is a queue
        orbit, busy = state
        if busy:
            return [((orbit + 1, 1), 0.5), ((orbit, 0), 1)]
        return [((orbit, 1), 0.5), ((orbit - 1, 1), orbit)]

    with pytest.warns(qlib.AccuracyWarning, match="without joining a queue"):
        stays(retrial, [0.5], start=(0, 0), queues=1)
    assert stays(retrial, [0.5], start=(0, 0)) == pytest.approx([3])


@pytest.mark.parametrize("method", [*GENERAL, "matrix_geometric"])
def test_a_strip_with_a_finite_buffer(method):
    boundary = [(None, -3, 3), (2, -5, 3), *[(4, -7, 3)] * 3]
    model = qlib.Strip(down=4, local=-4, up=0, boundary=boundary)
    assert method in model.methods_giving("mean_sojourn_time")
    assert model.solve(method).mean_sojourn_time() == pytest.approx([0.7308575803982], rel=1e-7)
