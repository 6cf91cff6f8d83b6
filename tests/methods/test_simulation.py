from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlib
from qlib.methods.simulation import runs, walkers

SWITCH = qlib.Switch(arrival_probs=[0.8, 0.7], routing=[[0.6, 0.4], [0.3, 0.7]])
UNIT = qlib.Exponential(rate=1)


@dataclass(frozen=True)
class Interrupted(qlib.ClockedModel):
    """Two classes; the second's service is paused while the first is present."""

    time: qlib.Distribution
    queues, load, stream_rates = 2, 0.6, (0.3, 0.3)

    @property
    def times(self):
        return UNIT, self.time

    def clocks(self, state):
        m, n = state
        yield qlib.Clock("arrival", UNIT, [((m + 1, n), 0.5), ((m, n + 1), 0.5)], speed=0.6)
        yield qlib.Clock("urgent", self.time, [((m - 1, n), 1)], copies=min(m, 1))
        yield qlib.Clock("other", self.time, [((m, n - 1), 1)], speed=m == 0, copies=min(n, 1))


def queue(load, time=UNIT, servers=1):
    return qlib.MultiServer(
        arrival_rate=load * servers / time.mean(), service_time=time, servers=servers
    )


def test_agrees_with_the_exact_switch_and_repeats_for_a_seed():
    exact, s = SWITCH.solve(), SWITCH.solve("simulation", seed=1)
    assert s.kind == "estimate" and np.all(abs(s.mean() - exact.mean()) < 2 * s.error)
    assert_allclose(s.pmf(*np.indices((3, 3))), exact.pmf(*np.indices((3, 3))), atol=0.004)
    assert s.corr()[0, 1] == pytest.approx(exact.corr()[0, 1], abs=0.01)
    assert s.details.time * 1.5 == pytest.approx(1e6, rel=0.05)
    assert np.array_equal(s.mean(), SWITCH.solve("simulation", seed=1).mean())
    assert not np.array_equal(s.mean(), SWITCH.solve("simulation", seed=2).mean())


def test_intervals_cover_at_about_their_rate():
    found = [queue(0.7).solve("simulation", customers=30_000, seed=seed) for seed in range(200)]
    assert 0.9 <= np.mean([abs(s.mean() - 7 / 3) <= s.error for s in found]) <= 0.99


@pytest.mark.parametrize(
    "time", [qlib.Deterministic(2), qlib.Gamma(0.7, mean=1), stats.uniform(1, 3)]
)
@pytest.mark.parametrize(("jobs", "customers"), [(False, 60_000), (True, 600_000)])
def test_general_service_obeys_pollaczek_khinchine(time, jobs, customers):
    model = queue(0.6, time)
    s = model.solve("simulation", customers=customers, seed=1, jobs=jobs)
    assert abs(s.mean()[0] - 0.6 - model.arrival_rate**2 * time.moment(2) / 0.8) < 2 * s.error[0]
    assert s.error[0] < 0.06 * s.mean()[0]


def test_several_copies_of_a_clock():
    model = queue(0.6, qlib.Erlang(2, mean=1), servers=3)
    s = model.solve("simulation", customers=60_000, seed=1, jobs=False)
    assert abs(s.mean() - model.solve("truncation").mean()) < 2 * s.error


def test_a_paused_clock_resumes():
    def by_formula(time):
        residual = 0.3 * time.moment(2) / 2
        return 0.3 * np.array([1 + residual / 0.7, 1 / 0.7 + 2 * residual / (0.7 * 0.4)])

    fixed, phases = qlib.Deterministic(1), qlib.Erlang(2, mean=1)
    s = Interrupted(fixed).solve("simulation", customers=60_000, seed=1)
    assert np.all(abs(s.mean() - by_formula(fixed)) < 2 * s.error)
    assert_allclose(Interrupted(phases).solve("truncation").mean(), by_formula(phases), rtol=1e-9)


def test_the_warm_up_is_removed():
    def moves(state):
        return [((state[0] + 1,), 0.5), ((state[0] - 1,), 1.0 * (state[0] > 0))]

    s = qlib.MarkovModel(start=(3000,), transitions=moves).solve(
        "simulation", customers=100_000, seed=1
    )
    assert abs(s.mean() - 1) < 2 * s.error < 0.1


def test_a_short_run_in_heavy_traffic_warns():
    with pytest.warns(qlib.AccuracyWarning, match="raise customers"):
        queue(0.99).solve("simulation", customers=20_000, seed=1)


def test_full_tables_change_memory_and_not_the_estimate(monkeypatch):
    whole = SWITCH.solve("simulation", customers=20_000, seed=1, jobs=False)
    monkeypatch.setattr(walkers, "_MAX_TABLE", 5)
    monkeypatch.setattr(runs, "_MAX_CELLS", 5)
    lean = SWITCH.solve("simulation", customers=20_000, seed=1, jobs=False)
    assert_allclose(lean.cov(), whole.cov(), rtol=1e-10)
    with pytest.raises(qlib.MethodError, match="does not give pmf"):
        lean.pmf(0, 0)


def test_progress_bar(capsys, monkeypatch):
    SWITCH.solve("simulation", customers=20_000, seed=1, progress=False)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("qlib.progress._QUIET_SECONDS", 0)
    SWITCH.solve("simulation", customers=20_000, seed=1)
    assert capsys.readouterr().err.endswith("] 100%\n")


@pytest.mark.parametrize("option", [{"customers": 10}, {"seed": -1}, {"seed": "a"}, {"warmup": -1}])
def test_bad_options(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        SWITCH.solve("simulation", **option)


@pytest.mark.parametrize("model", [SWITCH, queue(0.5), queue(0.5, qlib.Erlang(2, mean=1))])
def test_a_sample_path_has_the_right_time_averages(model):
    path = qlib.sample_path(model, 100_000, seed=1)
    average = np.diff(path.times) @ path.counts[:-1] / path.times[-1]
    assert_allclose(average, model.solve("truncation").mean(), rtol=0.06)
    assert np.all(path.times % 1 == 0) == model.discrete_time
