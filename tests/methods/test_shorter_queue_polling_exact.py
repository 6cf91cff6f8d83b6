"""The exact methods for shorter-queue polling, and the results of the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qlib
from qlib.errors import LimitError

METHODS = ["compensation", "boundary_value"]
each_method = pytest.mark.parametrize("method", METHODS)

# Table 1 of Adan, Boxma, Kapodistria and Kulkarni (2016), with its states as (busy, idle).
STATES = np.array([(0, 0), (1, 1), (1, 0), (1, 2), (2, 2), (2, 1), (2, 0)])
TABLE = {
    0.3: [0.7000, 0.0597, 0.2100, 0.0040, 0.0052, 0.0146, 0.0033],
    0.5: [0.5000, 0.1116, 0.2500, 0.0173, 0.0260, 0.0424, 0.0134],
    0.7: [0.3000, 0.1236, 0.2100, 0.0314, 0.0533, 0.0632, 0.0234],
    0.9: [0.0999, 0.0644, 0.0899, 0.0229, 0.0435, 0.0414, 0.0165],
}


def model(load, rate=1.0):
    return qlib.ShorterQueuePolling(arrival_rate=load * rate, service_rate=rate)


@each_method
@pytest.mark.parametrize("load", TABLE)
def test_published_table(method, load):
    # The paper's last row is low by up to one unit: its exact first entry is 0.1.
    unit = 1.01e-4 if load == 0.9 else 0.5e-4
    assert_allclose(model(load).solve(method).pmf(*STATES.T), TABLE[load], atol=unit, rtol=0)


@each_method
def test_values_from_a_large_truncated_chain(method):
    s = model(0.9).solve(method)
    expected = [4.07066049055, 4.92933950945, 0.804409627396, 0.0229129076556]
    assert_allclose([*s.mean(), s.corr()[0, 1], s.pmf(1, 2)], expected, rtol=1e-10)


@each_method
@pytest.mark.parametrize("load", [1e-4, 0.3, 0.75])
def test_against_truncation(method, load):
    found, judge = model(load, 3).solve(method), model(load, 3).solve("truncation", tol=1e-12)
    assert_allclose(found.mean(), judge.mean(), rtol=1e-11)
    assert_allclose(found.cov(), judge.cov(), rtol=1e-10)
    grid, z = np.indices((14, 14)), np.array([0, 1, -1, 0.3 + 0.8j])
    assert_allclose(found.pmf(*grid), judge.pmf(*grid), atol=1e-12)
    assert_allclose(found.pgf(z[:, None], z), judge.pgf(z[:, None], z), atol=1e-12)
    for i in (0, 1):
        k = np.arange(40)
        assert_allclose(found.marginal(i).pmf(k), judge.marginal(i).pmf(k), atol=1e-12)


@pytest.mark.parametrize("load", [1e-9, 1e-6, 0.5, 0.99, 0.999])
def test_methods_agree_within_their_errors(load):
    tree, poles = (model(load, 1e6).solve(method) for method in METHODS)
    assert (abs(tree.mean() - poles.mean()) <= tree.error + poles.error).all()
    assert (tree.error + poles.error < 1e-10 * tree.mean()).all()
    assert_allclose(tree.cov(), poles.cov(), rtol=1e-10)
    grid = np.indices((30, 30))
    assert_allclose(tree.pmf(*grid), poles.pmf(*grid), atol=1e-13)


@each_method
def test_total_is_an_mm1_queue_at_load_099(method):
    s = model(0.99).solve(method)
    for total in (2, 7, 100, 501):
        k = np.arange(total + 1)
        assert s.pmf(k, total - k).sum() == pytest.approx(0.01 * 0.99**total, rel=1e-10)


def test_tree_follows_the_recursion_of_the_paper():
    rho = 0.6
    (alpha, c), (below, d) = model(rho).solve("compensation").details.levels(4)[-2:]
    first, second = rho * alpha, rho * alpha / (1 + rho - alpha)
    assert_allclose([below[::2], below[1::2]], [first, second])
    assert_allclose(d[::2], rho**2 * (1 - first) / (rho**2 - first) * c)
    assert_allclose(d[1::2], -(1 - rho**2) * (rho + second) * second / rho / (rho**2 - second) * c)


def test_poles_and_residues_are_the_tree():
    found = model(0.8).solve("boundary_value").details
    for alpha, c in model(0.8).solve("compensation").details.levels(2):
        at = abs(found.poles[:, None] * alpha - 1).argmin(axis=0)
        assert_allclose(found.poles[at], 1 / alpha, rtol=1e-13)
        assert_allclose(found.residues[at], -0.2 * c / alpha, rtol=1e-12)


@each_method
def test_no_arrivals(method):
    s = model(0).solve(method)
    assert s.pmf(0, 0) == 1 and s.waiting_time().cdf(0) == 1 and s.mean_sojourn_time() == 1
    assert s.model.prob_server_at_shorter(s) == 1 and s.model.busy_waiting_time(s).mean() == 0


@each_method
def test_refuses_past_its_limit(method):
    with pytest.raises(LimitError, match="max_terms"):
        model(1 - 1e-7).solve(method)
