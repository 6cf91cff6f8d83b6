"""The engines that follow jobs, against the chains that their models declare and closed forms."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlib
from qlib import Deterministic, Erlang, Exponential, Hyperexponential
from qlib.errors import collect_accuracy
from qlib.methods.simulation import job_runs
from qlib.methods.simulation.jobs import ENGINES, engine_for, lindley

UNIT, SMOOTH = Exponential(mean=1), Erlang(2, mean=0.8)
ROUGH = Hyperexponential([0.8, 0.2], means=[0.5, 2])
TWO = {"arrival_rates": [0.3, 0.35], "service_times": [SMOOTH, ROUGH]}
THREE = {"arrival_rates": [0.15, 0.2, 0.1], "service_times": [SMOOTH, UNIT, Exponential(rate=2)]}
ROUTES = [[0.2, 0.1], [0.15, 0]]
STATIONS = {"interarrival_times": [Erlang(2, mean=4), Exponential(mean=6)]}
STATIONS["service_times"] = [SMOOTH, ROUGH]

MODELS = {
    "one server": qlib.MultiServer(arrival_rate=0.8, service_time=ROUGH, servers=1),
    "three servers": qlib.MultiServer(arrival_rate=2.8, service_time=SMOOTH, servers=3),
    "types": qlib.SemiMarkovQueue(
        transition_probs=[[0.9, 0.1], [0.3, 0.7]],
        interarrival_times=[Erlang(2, mean=1), Exponential(mean=4)],
        service_times=[Exponential(mean=0.5), Exponential(mean=0.5)],
    ),
    "switch": qlib.Switch(arrival_probs=[0.8, 0.7], routing=[[0.6, 0.4], [0.3, 0.7]]),
    "fork": qlib.ForkJoin(arrival_rate=0.6, service_times=[SMOOTH, UNIT]),
    "fork and solo": qlib.ForkJoin(arrival_rate=0.3, service_times=UNIT, solo_rates=[0.3, 0.1]),
    "shortest": qlib.ShortestQueue(arrival_rate=1.5, service_times=[SMOOTH, ROUGH]),
    "two of three": qlib.ShortestQueue(arrival_rate=2.4, service_rates=[1, 2, 3], choices=2),
    "two of five": qlib.ShortestQueue(arrival_rate=0.9, service_rates=[1, 1, 1, 2, 2], choices=2),
    "delay": qlib.ShortestQueue(arrival_rate=2, service_rates=[0.7, 2.1], rule="expected_delay"),
    "ranked": qlib.ShortestQueue(
        arrival_rate=4, service_rates=[0.7, 0.7, 1.4, 2.1, 2.1], rule="expected_delay"
    ),
    "priority": qlib.Priority(**TWO | {"arrival_rates": [0.7, 0.6]}, servers=2, preemptive=False),
    "preemptive": qlib.Priority(**TWO | {"arrival_rates": [0.6, 0.5]}, servers=2, preemptive=True),
    "longest": qlib.LongestQueue(**THREE, preemptive=False),
    "longest, ties": qlib.LongestQueue(**TWO, preemptive=False, ties=[1, 5]),
    "longest, shared": qlib.LongestQueue(**TWO, preemptive=True, ties=[1, 3]),
    "longest, weight 0": qlib.LongestQueue(**THREE, preemptive=True, ties=[0, 1, 0]),
    "paired": qlib.PairedService(arrival_rates=[0.7, 0.5], service_time=SMOOTH),
    "gps": qlib.GPS(**TWO, weights=[1, 3]),
    "gps, weight 0": qlib.GPS(**THREE, weights=[0, 0, 1]),
    "restricted": qlib.RestrictedSharing(
        arrival_rates=[0.3, 0.7], service_rates=[1, 2], limits=[1, 3]
    ),
    "coupled": qlib.CoupledProcessors(**TWO, shared_speeds=[0.5, 0.6], solo_speeds=[1.5, 0.8]),
    "coupled, three": qlib.CoupledProcessors(
        **THREE, shared_speeds=[0.6, 0.8, 0], solo_speeds=[1, 2, 3]
    ),
    "limited": qlib.Polling(**TWO, switchover_times=Erlang(2, mean=0.2), disciplines=[1, 2]),
    "routed": qlib.Polling(
        **TWO | {"arrival_rates": [0.2, 0.2]},
        switchover_times=[UNIT, Deterministic(0)],
        disciplines=["gated", qlib.Binomial(0.6, exhaustive=True)],
        routing=ROUTES,
    ),
    "no switchovers": qlib.Polling(**THREE, disciplines=["exhaustive", 1, qlib.Binomial(0.5)]),
    "tandem": qlib.TwoStationNetwork(**STATIONS, routing=[[0, 0.9], [0, 0]]),
    "tandem, reversed": qlib.TwoStationNetwork(**STATIONS, routing=[[0, 0], [1, 0]]),
    "network": qlib.TwoStationNetwork(**STATIONS, routing=[[0.2, 0.6], [0.3, 0]]),
    "feedback": qlib.FeedbackPriority(**STATIONS, routing=ROUTES),
}


def simulate(model, customers=200_000, seed=1, **options):
    return model.solve("simulation", customers=customers, seed=seed, jobs=True, **options)


@pytest.mark.parametrize("name", MODELS)
def test_an_engine_follows_the_chain_that_its_model_declares(name):
    model = MODELS[name]
    s = simulate(model)
    with collect_accuracy():  # it is held to its error here, and not to a tol
        exact = model.solve("truncation", tol=1e-4, max_states=15_000)
    assert np.all(exact.error < 0.002 * exact.mean().max())
    assert np.all(abs(s.mean() - exact.mean()) < 2 * s.error + exact.error)
    assert np.all(s.error < 0.05 * s.mean().max())
    corner = np.indices((2,) * model.queues)
    assert_allclose(s.pmf(*corner), exact.pmf(*corner), atol=0.01)
    assert_allclose(s.corr(), exact.corr(), atol=0.03)
    assert s.expect(lambda n: n[0] > 1) == pytest.approx(exact.marginal(0).sf(1), abs=0.015)
    for quantity in "waiting_time", "sojourn_time":
        times = [getattr(s, quantity)(i) for i in range(model.streams)]
        assert_allclose([time.mean() for time in times], getattr(s, f"mean_{quantity}")())
        if "truncation" in model.methods_giving(f"mean_{quantity}"):
            for time, mean in zip(times, getattr(exact, f"mean_{quantity}")(), strict=True):
                assert abs(time.mean() - mean) < 2 * time.error + 0.002 * mean


def test_every_engine_is_tried():
    tried = {(type(model), engine_for(model)) for model in MODELS.values()}
    assert tried == {(kind, engine) for kind, engines in ENGINES.items() for engine in engines}


POLLED = {**TWO, "switchover_times": Deterministic(0.4)}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (MODELS["three servers"], "matrix_geometric"),
        (MODELS["types"], "wiener_hopf"),
        (MODELS["switch"], "compensation"),
        (MODELS["fork and solo"], "uniformization"),
        (MODELS["delay"], "truncation"),
        (qlib.Priority(**TWO, preemptive=True), "generating_function"),
        (qlib.Priority(**TWO, preemptive=False), "generating_function"),
        (qlib.Polling(**POLLED, disciplines=["exhaustive", qlib.Binomial(0.5)]), "branching"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_the_order_of_service_is_right(model, method):
    s, exact = simulate(model), model.solve(method)
    for i in range(model.streams):
        times = np.array([0, 0.7, 3.1]) * exact.mean_waiting_time()[i]
        low, high = s.waiting_time(i).sf_interval(times)
        assert np.all(
            abs(s.waiting_time(i).sf(times) - exact.waiting_time(i).sf(times)) < high - low
        )
        assert np.all(high - low < 0.03)


def test_a_tandem_of_exponential_queues_has_independent_stays():
    arrivals, routing = [Exponential(rate=0.5), None], [[0, 1], [0, 0]]
    model = qlib.TwoStationNetwork(interarrival_times=arrivals, service_times=UNIT, routing=routing)
    s = simulate(model)
    assert s.sojourn_time(0).ppf(0.9) == pytest.approx(stats.gamma(2, scale=2).ppf(0.9), rel=0.03)
    assert np.isnan(s.mean_sojourn_time()[1])
    with pytest.raises(qlib.MethodError, match="no job of stream 1"):
        s.sojourn_time(1)


def test_streams_that_share_a_queue_get_their_own_times():
    routing = [[0, 1], [0, 0]]
    arrivals = [Exponential(rate=0.3), Exponential(rate=0.2)]
    model = qlib.TwoStationNetwork(interarrival_times=arrivals, service_times=UNIT, routing=routing)
    assert model.methods_giving("mean_sojourn_time") == ["simulation"]
    assert_allclose(simulate(model).mean_sojourn_time(), [1 / 0.7 + 2, 2], rtol=0.03)


def test_a_stream_with_few_jobs_warns():
    model = qlib.Priority(arrival_rates=[0.5, 2e-5], service_times=SMOOTH, preemptive=False)
    with pytest.warns(qlib.AccuracyWarning, match="jobs of stream 1"):
        simulate(model, 50_000).mean_waiting_time()


def test_equal_fork_join_servers_are_run_together():
    model = qlib.ForkJoin(arrival_rate=0.5, service_times=[UNIT, SMOOTH, UNIT, UNIT, SMOOTH])
    s, states = simulate(model), model.solve("simulation", customers=50_000, seed=1, jobs=False)
    assert np.all(abs(s.mean() - model.separate_lengths) < 2 * s.error)
    assert_allclose(s.corr(), states.corr(), atol=0.05)


def test_percentile_intervals_cover_at_about_their_rate():
    model = qlib.MultiServer(arrival_rate=0.7, service_time=UNIT, servers=1)
    levels = np.array([0.5, 0.9, 0.99])
    truth = -np.log(1 - levels) / 0.3
    ends = [
        simulate(model, 60_000, seed).sojourn_time().ppf_interval(levels) for seed in range(100)
    ]
    low, high = np.transpose(ends, (1, 0, 2))
    covered = ((low <= truth) & (truth <= high)).mean(axis=0)
    assert np.all((covered >= 0.88) & (covered < 1))


def test_atoms_and_the_far_tail_of_a_sampled_time():
    model = qlib.MultiServer(arrival_rate=5, service_time=Deterministic(0.1), servers=1)
    s = simulate(model)
    wait, stay = s.waiting_time(), s.sojourn_time()
    assert wait.atom == stay.cdf(0.1) == pytest.approx(0.5, abs=0.01) and stay.cdf(0.0999) == 0
    assert wait.ppf(0.3) == 0 and stay.ppf(0.3) == pytest.approx(0.1)
    assert wait.pdf([-1, 0.05]) == pytest.approx([0, 2.5 * np.exp(0.25)], rel=0.1)
    assert wait.lst(10) == pytest.approx(5 / (5 + 5 * np.exp(-1)), rel=0.01)
    with pytest.warns(qlib.AccuracyWarning, match="may be far too small"):
        wait.ppf(1 - 1e-7)
    assert wait.ppf_interval(1 - 1e-7)[1] == np.inf


def test_a_long_run_keeps_a_sample_of_its_jobs_and_states(monkeypatch):
    monkeypatch.setattr(job_runs, "_MAX_TIMES", 20_000)
    monkeypatch.setattr(job_runs, "_MAX_STATES", 20_000)
    model = qlib.ShortestQueue(arrival_rate=3, service_rates=[1] * 6, choices=1)
    s = simulate(model, 200_000)
    assert len(s.law.counts) < 25_000 and "jobs=20," in repr(s.sojourn_time()).replace("19,", "20,")
    assert s.sojourn_time().ppf(0.9) == pytest.approx(2 * np.log(10), rel=0.04)
    assert s.marginal(3).pmf([0, 1, 2]) == pytest.approx([0.5, 0.25, 0.125], abs=0.01)
    assert s.expect(lambda n: min(n) > 0) == pytest.approx(0.5**6, rel=0.2)


def test_many_queues_with_two_choices_are_near_their_mean_field_limit():
    model = qlib.ShortestQueue(arrival_rate=700, service_rates=[1] * 1000, choices=2)
    s, limit = simulate(model, 400_000), model.solve("mean_field")
    assert_allclose(s.mean(), limit.mean(), rtol=0.02)
    assert s.sojourn_time().ppf(0.9) == pytest.approx(limit.sojourn_time().ppf(0.9), rel=0.02)


def test_two_exponential_queues_get_their_times_from_a_second_run():
    model = qlib.ShortestQueue(arrival_rate=1.4, service_rates=[1, 1])
    s = pickle.loads(pickle.dumps(model.solve("simulation", customers=100_000, seed=1)))
    assert s.details.jobs is None
    low, high = s.sojourn_time().ppf_interval(0.9)
    assert abs(s.sojourn_time().ppf(0.9) - model.solve().sojourn_time().ppf(0.9)) < high - low < 0.5


WILD = stats.pareto(1.8)


@pytest.mark.parametrize(
    ("model", "infinite"),
    [
        (qlib.MultiServer(arrival_rate=0.12, service_time=WILD, servers=1), [True]),
        (qlib.MultiServer(arrival_rate=0.6, service_time=WILD, servers=2), [True]),
        (qlib.MultiServer(arrival_rate=0.6, service_time=WILD, servers=9), [False]),
        (qlib.ForkJoin(arrival_rate=0.1, service_times=[UNIT, WILD]), [False, True]),
        (qlib.Polling(**TWO, switchover_times=WILD), [True, True]),
        *(
            (
                qlib.Priority(
                    arrival_rates=[0.1] * 3, service_times=[UNIT, WILD, UNIT], preemptive=preemptive
                ),
                [not preemptive, True, True],
            )
            for preemptive in (True, False)
        ),
    ],
)
def test_an_infinite_mean_is_never_given_as_finite(model, infinite):
    for jobs in True, False:
        with pytest.warns(qlib.AccuracyWarning) as caught:
            s = model.solve("simulation", customers=5000, seed=1, jobs=jobs)
        assert "infinite variance" in str(caught[0].message)
        assert np.isinf(s.mean()).tolist() == infinite and np.isinf(s.error).all()
        with collect_accuracy():
            assert np.isinf(s.sojourn_time(model.streams - 1).mean()) == infinite[-1]


def test_a_tail_too_heavy_for_the_intervals_warns():
    model = qlib.MultiServer(arrival_rate=0.2, service_time=stats.pareto(2.5), servers=1)
    with pytest.warns(qlib.AccuracyWarning, match="infinite fourth moment"):
        s = simulate(model, 20_000)
    assert np.isfinite(s.mean()[0]) and s.waiting_time().var() == np.inf


def test_precision_sets_the_length_of_the_run():
    model = MODELS["one server"]
    rough, fine = (model.solve("simulation", precision=p, effort=0.2, seed=3) for p in (0.2, 0.03))
    assert fine.error[0] < 0.03 * fine.mean()[0] and rough.details.events < fine.details.events
    assert simulate(model, fine.details.customers, seed=3, controls=True).mean() == fine.mean()
    with pytest.warns(qlib.AccuracyWarning, match="the mean total is known to"):
        model.solve("simulation", precision=1e-4, effort=0.01, seed=3)


@pytest.mark.parametrize(
    "model",
    [
        qlib.MultiServer(arrival_rate=8.5, service_time=UNIT, servers=10),
        qlib.Priority(**TWO, preemptive=True),
        qlib.ForkJoin(arrival_rate=0.7, service_times=[SMOOTH, UNIT]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_control_variates_narrow_the_intervals_and_keep_them_true(model):
    truth = model.solve().mean_sojourn_time()[-1]
    runs = [simulate(model, 40_000, seed, controls=True) for seed in range(30)]
    means, errors = np.transpose(
        [(s.mean_sojourn_time()[-1], s.sojourn_time(model.streams - 1).error) for s in runs]
    )
    assert (abs(means - truth) <= errors).sum() >= 25
    assert np.median(errors) < simulate(model, 40_000).sojourn_time(model.streams - 1).error / 2


def test_the_memory_of_a_run_by_jobs_does_not_grow_with_its_length(monkeypatch):
    monkeypatch.setattr(job_runs, "_MAX_TIMES", 5000)
    monkeypatch.setattr(job_runs, "_WINDOW", 200)
    peaks = []
    for customers in 2000, 26_000, 130_000:
        tracemalloc.start()
        simulate(MODELS["three servers"], customers)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_an_engine_that_loses_jobs_is_caught(monkeypatch):
    whole = lindley.one_line
    monkeypatch.setattr(lindley, "one_line", lambda *times: whole(*(t[50:] for t in times)))
    with pytest.warns(qlib.AccuracyWarning, match="balance of arrivals and departures"):
        simulate(MODELS["one server"], 100_000)


def test_a_subclass_is_simulated_by_its_own_dynamics():
    class Bounded(qlib.MultiServer):
        def clocks(self, state):
            return [c for c in super().clocks(state) if c.name != "arrival" or not state[0]]

    model = Bounded(arrival_rate=0.5, service_time=Deterministic(1), servers=1)
    assert model.solve("simulation", customers=20_000, seed=1).mean() == pytest.approx(1 / 3, 0.05)
    with pytest.raises(ValueError, match="has only states"):
        simulate(model)
