"""Wiener-Hopf factorisation for the semi-Markov queue and for two servers."""

import numpy as np
import pytest
from scipy import optimize

import qlib

H2 = qlib.Hyperexponential([0.2, 0.8], means=[3, 0.5])
MIXED = qlib.SemiMarkovQueue(
    transition_probs=[[0.8, 0.2], [0.4, 0.6]],
    interarrival_times=[qlib.Erlang(2, mean=2), qlib.Exponential(mean=1.5)],
    service_times=[qlib.Erlang(3, mean=0.5), H2],
)


def renewal(gap, service):
    return qlib.SemiMarkovQueue(
        transition_probs=[[1]], interarrival_times=gap, service_times=service
    )


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.999])
def test_pollaczek_khinchine(load):
    s = renewal(qlib.Exponential(rate=load), H2).solve("wiener_hopf")
    wait, x = load * H2.moment(2) / 2 / (1 - load), np.array([0.3, 1 + 2j])
    assert abs(s.mean()[0] - load * (1 + wait)) <= s.error[0]
    assert s.mean_workload() == pytest.approx([wait], rel=1e-10)
    assert s.waiting_time().lst(x) == pytest.approx((1 - load) * x / (x - load + load * H2.lst(x)))


def test_renewal_arrivals_and_exponential_service():
    gap, t = qlib.Erlang(4, mean=1.25), np.array([0, 1, 20])
    root = optimize.brentq(lambda x: gap.lst(1 - x) - x, 0, 0.99, xtol=1e-15)
    wait = renewal(gap, qlib.Exponential(rate=1)).solve().waiting_time()
    assert wait.sf(t) == pytest.approx(root * np.exp((root - 1) * t), rel=1e-11)


def test_factors_multiply_out_and_split_the_zeros():
    factors = MIXED.solve().details.factors
    for s in [0.4j, 0.1 - 2j]:
        assert factors.plus(s) @ factors.minus(s) == pytest.approx(np.eye(2) - factors.step(s))
    left, right = factors.zeros
    assert (len(left), len(right)) == (5, 3) and left.real.max() < 0 < right.real.min() + 1e-12


def test_waits_by_type_against_lindleys_recursion():
    rng, size = np.random.default_rng(3), 400_000
    types = [0]
    for u in rng.random(size - 1).tolist():
        types.append(int(u >= MIXED.transition_probs[types[-1]][0]))
    services, gaps = (
        np.choose(types, [time.rvs(size, rng) for time in times])
        for times in (MIXED.service_times, MIXED.interarrival_times)
    )
    walk = np.r_[0, np.cumsum(services - gaps)[:-1]]
    waits = walk - np.minimum.accumulate(walk)
    for i, wait in MIXED.solve().details.by_type.items():
        seen = waits[np.equal(types, i)]
        assert wait.mean() == pytest.approx(seen.mean(), rel=0.04)
        assert wait.sf(1.0) == pytest.approx((seen > 1).mean(), abs=0.005)


def test_mean_against_the_baselines():
    run = MIXED.solve("simulation", customers=100_000, seed=1)
    assert abs(run.mean() - MIXED.solve().mean()) < 2 * run.error
    alike = MIXED.replace(service_times=H2)
    assert alike.solve().mean() == pytest.approx(alike.solve("truncation").mean(), rel=1e-10)


def test_a_type_that_never_recurs_is_left_out():
    s = MIXED.replace(transition_probs=[[0, 1], [0, 1]]).solve()
    assert list(s.details.by_type) == [1]
    assert s.mean() == pytest.approx(renewal(qlib.Exponential(mean=1.5), H2).solve().mean())


@pytest.mark.parametrize("time", [qlib.Exponential(mean=1), qlib.Erlang(3, mean=1), H2], ids=repr)
@pytest.mark.parametrize("load", [1e-6, 0.7, 0.999])
def test_two_servers_against_the_strip(time, load):
    model = qlib.MultiServer(arrival_rate=2 * load, service_time=time, servers=2)
    s, strip = model.solve("wiener_hopf"), model.solve("matrix_geometric")
    work, t = s.details, np.array([0, 0.5, 4]) / (1 - load)
    assert abs(s.mean() - strip.mean()) <= s.error + strip.error
    assert s.waiting_time().sf(t) == pytest.approx(strip.waiting_time().sf(t), rel=1e-8)
    assert s.mean_workload() == pytest.approx(strip.mean_workload(), rel=1e-10)
    assert work.larger.atom == pytest.approx(strip.pmf(0), rel=1e-8)
    assert work.gap.mean() == pytest.approx(work.larger.mean() - work.smaller.mean(), rel=1e-8)


def test_joint_workloads_against_joining_the_least_work():
    rng, size = np.random.default_rng(5), 300_000
    time = qlib.Erlang(2, mean=1)
    low, high, seen = 0.0, 0.0, []
    for gap, job in zip(rng.exponential(1, size).tolist(), time.rvs(size, rng), strict=True):
        low, high = max(low - gap, 0), max(high - gap, 0)
        seen.append((low, high))
        low, high = sorted([low + job, high])
    both = np.concatenate([seen, np.fliplr(seen)])
    model = qlib.MultiServer(arrival_rate=1, service_time=time, servers=2)
    work = model.solve("wiener_hopf").details
    assert work.lst(0.5, 2) == pytest.approx(np.exp(-both @ [0.5, 2]).mean(), abs=0.004)
    assert work.corr() == pytest.approx(np.corrcoef(both.T)[0, 1], abs=0.015)


def test_refusals():
    with pytest.raises(qlib.MethodError, match="two servers"):
        qlib.MultiServer(arrival_rate=1, service_time=H2, servers=3).solve("wiener_hopf")
    with pytest.raises(qlib.MethodError, match="not of phase type"):
        MIXED.replace(service_times=qlib.Deterministic(1)).solve("wiener_hopf")
    with pytest.raises(qlib.LimitError, match="max_phases"):
        MIXED.solve("wiener_hopf", max_phases=4)
    with pytest.raises(qlib.MethodError, match="does not give pmf"):
        MIXED.solve("wiener_hopf").pmf(0)
