import numpy as np
import pytest

from qlib import Erlang, Exponential, LongestQueue


def build(load, unit=1):
    return LongestQueue(
        arrival_rates=[load / 2 / unit] * 2, service_times=Exponential(mean=unit), preemptive=True
    )


@pytest.mark.parametrize("load", [0.01, 0.3, 0.5, 0.8])
def test_every_quantity_matches_the_truncated_chain(load):
    found, chain = build(load).solve(), build(load).solve("truncation", tol=1e-12)
    n = np.arange(12)
    assert found.method == "generating_function"
    assert found.cov() == pytest.approx(chain.cov(), rel=1e-8)
    assert found.pmf(n[:, None], n) == pytest.approx(chain.pmf(n[:, None], n), abs=1e-12)
    assert found.marginal(1).sf(n) == pytest.approx(chain.marginal(1).sf(n), abs=1e-11)
    assert found.pgf(0.3j, -0.9) == pytest.approx(chain.pgf(0.3j, -0.9), abs=1e-11)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("load", [0, 1e-200, 1e-6, 0.9, 0.999])
def test_the_error_covers_the_distance_to_half_a_single_queue(load, unit):
    found = build(load, unit).solve()
    assert (abs(found.mean() - load / (1 - load) / 2) <= found.error).all()


def test_the_root_lies_on_the_kernel_and_the_mean_difference_is_the_load():
    found = build(0.7).solve().details
    x = 0.8 * np.exp(1j * np.arange(6))
    assert abs(found.kernel(x, found.root(x))).max() < 1e-15
    assert found.f(1, 1 + 1e-20j).imag / 1e-20 == pytest.approx(0.7)


@pytest.mark.parametrize(
    "change",
    [
        {"preemptive": False},
        {"ties": [1, 2]},
        {"arrival_rates": [0.1, 0.2]},
        {"service_times": Erlang(2, mean=1)},
    ],
)
def test_it_needs_the_symmetric_exponential_model(change):
    assert "generating_function" not in build(0.5).replace(**change).methods
