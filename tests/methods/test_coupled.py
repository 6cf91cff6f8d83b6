import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import (
    GPS,
    CoupledProcessors,
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    MethodError,
)

UNIT = Exponential(mean=1)


def coupled(rates, shared, solo, times=UNIT):
    return CoupledProcessors(
        arrival_rates=rates, service_times=times, shared_speeds=shared, solo_speeds=solo
    )


def gps(rates, weights, times=UNIT):
    return GPS(arrival_rates=rates, service_times=times, weights=weights)


@pytest.mark.parametrize("route", ["boundary_value", "integral_equation"])
def test_unequal_queues_match_the_truncated_chain(route):
    found = coupled([0.5, 0.6], [0.7, 0.9], [1.6, 1.2]).solve(route)
    assert_allclose(found.mean(), [1.13621277652, 1.47988179082], rtol=1e-10)
    assert_allclose([found.corr()[0, 1], found.pmf(1, 2)], [0.25684737516, 0.0363344006254], 1e-9)


@pytest.mark.parametrize("route", ["uniformization", "boundary_value"])
def test_symmetric_gps_matches_the_truncated_chain(route):
    found = gps([0.35, 0.35], [1, 1]).solve(route)
    assert_allclose(found.mean(), 7 / 6, rtol=1e-11)
    assert_allclose([found.corr()[0, 1], found.pmf(1, 2)], [0.321434411156, 0.0323945158738], 1e-9)


@pytest.mark.parametrize("rate", [1e-6, 0.5, 0.99])
@pytest.mark.parametrize("solo", [0.5, 1, 2, 5])
def test_uniformization_agrees_with_the_integral_equation(rate, solo):
    model = coupled([rate] * 2, [1, 1], [solo] * 2)
    found, judge = (model.solve(name, tol=1e-9) for name in ("uniformization", "integral_equation"))
    assert (abs(found.mean() - judge.mean()) <= found.error + judge.error).all()
    assert_allclose(found.corr(), judge.corr(), atol=1e-8)


@pytest.mark.parametrize("route", ["boundary_value", "integral_equation"])
def test_a_weight_of_zero_is_preemptive_priority(route):
    found = gps([0.3, 0.4], [1, 0]).solve(route)
    assert_allclose(found.mean(), [3 / 7, 7 / 3 - 3 / 7], rtol=1e-10)
    assert_allclose(found.mean_waiting_time()[0], 3 / 7, rtol=1e-9)


def test_workloads_of_gps_match_the_truncated_chain():
    found = gps([0.3, 0.35], [0.3, 0.7], Erlang(2, mean=1)).solve("wiener_hopf")
    assert_allclose(found.mean_workload(), [0.807284720978, 0.585572421879], rtol=1e-10)
    with pytest.raises(MethodError, match="truncation"):
        found.mean()


@pytest.mark.parametrize(
    "arguments",
    [
        ([0.25, 0.1], [0.25, 0.75], [1, 1]),
        ([0.6, 0.1], [0.5, 0.8], [3, 2]),
        ([0.1, 0.2], [1, 1], [0.4, 0.5]),
        ([0, 0.2], [1, 1], [0.4, 0.5]),
    ],
)
def test_workloads_with_phase_type_service(arguments):
    model = coupled(*arguments, [Erlang(2, mean=1), Hyperexponential([0.5, 0.5], rates=[4, 2])])
    found, judge = model.solve("wiener_hopf"), model.solve("truncation")
    assert_allclose(found.mean_workload(), judge.mean_workload(), rtol=1e-9)


def test_workloads_in_heavy_traffic():
    model = gps([0.6e6, 0.399e6], [1, 1], Exponential(rate=1e6))
    found, judge = (model.solve(name, tol=1e-8) for name in ("wiener_hopf", "integral_equation"))
    assert (
        abs(found.mean_workload() - judge.mean() / 1e6) <= found.error + judge.error / 1e6
    ).all()


def test_fixed_service_is_the_limit_of_gamma_service():
    def workloads(time):
        return gps([0.1, 0.2], [0.6, 0.4], time).solve("wiener_hopf", tol=1e-7).mean_workload()

    shapes = np.array([30, 60, 120, 240])
    limit = np.polyfit(1 / shapes, [workloads(Gamma(k, mean=1)) for k in shapes], 3)[-1]
    assert_allclose(workloads(Deterministic(1)), limit, rtol=1e-6)


def test_a_scipy_distribution_agrees_with_its_formula():
    exact = gps([0.3, 0.35], [0.3, 0.7], Gamma(1.5, mean=0.9)).solve("wiener_hopf")
    found = exact.model.replace(service_times=stats.chi2(3, scale=0.3)).solve(
        "wiener_hopf", tol=1e-3
    )
    assert (abs(found.mean_workload() - exact.mean_workload()) <= found.error).all()


def test_methods_that_do_not_apply_are_left_out():
    routes = {"boundary_value", "integral_equation", "uniformization", "wiener_hopf"}
    assert routes & set(gps([0.1] * 3, [1] * 3).methods) == set()
    assert routes & set(gps([0.1] * 2, [1, 1], Erlang(2, mean=1)).methods) == {"wiener_hopf"}
    assert routes - set(gps([0.1, 0.2], [1, 1]).methods) == {"uniformization"}
