"""The MacLaurin series against Pollaczek-Khinchine, GI/M/1 and a truncated chain."""

import numpy as np
import pytest
from scipy import optimize, stats

import qlib
from qlib.asymptotics import maclaurin_series


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_poisson_arrivals(unit):
    for service in (
        qlib.Deterministic(unit),
        qlib.Gamma(1.5, mean=unit),
        stats.uniform(0, 2 * unit),
    ):
        times = {"interarrival_time": qlib.Exponential(mean=2 * unit), "service_time": service}
        first = service.moment(2) / (2 * unit)
        second = 2 * first**2 + service.moment(3) / (3 * unit)
        assert maclaurin_series(**times).value() == pytest.approx(first, rel=1e-7, abs=0)
        found = maclaurin_series(**times, moment=2).value()
        assert found == pytest.approx(second, rel=1e-6, abs=0)


@pytest.mark.parametrize(("scv", "reach"), [(0.1, 0.015), (0.25, 0.15), (0.4, 0.3), (3, 0.3)])
def test_exponential_services(scv, reach):
    gap = qlib.fit_distribution(mean=1, scv=scv)
    series = maclaurin_series(interarrival_time=gap, service_time=qlib.Exponential(mean=0.5))
    for load in (0.01, reach):
        root = optimize.brentq(lambda x, b=load: gap.lst((1 - x) / b) - x, 0, 0.99, xtol=1e-300)
        assert series.value(load, tol=1e-4) == pytest.approx(
            load * root / (1 - root), rel=1e-4, abs=0
        )


def test_erlang_times_and_the_order_of_the_first_term():
    gap, service = qlib.Erlang(3, mean=1), qlib.Erlang(2, mean=0.4)
    series = maclaurin_series(interarrival_time=gap, service_time=service)
    exact = qlib.FeedbackPriority(interarrival_times=[gap, None], service_times=service).solve()
    assert series.value() == pytest.approx(exact.mean_waiting_time()[0], rel=1e-6)
    assert np.flatnonzero(series.coefficients)[0] == 4
    errors = abs(series.partial_sums(0.05) / series.value(0.05) - 1)
    assert errors[4] > errors[10] > errors[20] and errors[20] < 1e-8
    assert series.value(0) == 0


def test_warnings_and_refusals():
    times = {"interarrival_time": qlib.Erlang(8, mean=1), "service_time": qlib.Erlang(2, mean=0.99)}
    with pytest.warns(qlib.AccuracyWarning, match="not settled"):
        maclaurin_series(**times, terms=12).value()
    with pytest.raises(qlib.UnstableError):
        maclaurin_series(**times).value(1)
    with pytest.raises(ValueError, match="phase type"):
        maclaurin_series(**times | {"interarrival_time": qlib.Deterministic(1)})
    with pytest.raises(ValueError, match="bounded"):
        maclaurin_series(**times | {"service_time": stats.lognorm(1)})
    with pytest.raises(ValueError, match="overflow"):
        maclaurin_series(**times | {"interarrival_time": qlib.Erlang(200, mean=1)})
