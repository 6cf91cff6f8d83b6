"""The three exact methods for the switch, against closed forms, truncation and each other."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import qlib

EXACT = ["compensation", "boundary_value", "uniformization"]
GRID = np.indices((5, 5))
POINTS = np.array([0, 1, -1, 0.3, 1j, 0.5 + 0.5j, 1 - 1e-9, 1 - 1e-4])


def switch(r0, r1, t0=0.5, t1=0.5):
    return qlib.Switch(arrival_probs=[r0, r1], routing=[[t0, 1 - t0], [t1, 1 - t1]])


def exact_means(model):
    a = [
        [Fraction(r) * Fraction(t) for t in row]
        for r, row in zip(model.arrival_probs, model.routing, strict=True)
    ]
    return np.array([float(x * y and x * y / (1 - x - y)) for x, y in zip(*a, strict=True)])


def methods(model):
    return EXACT if model.symmetric else ["compensation", "uniformization"]


@pytest.mark.parametrize(
    ("model", "corr", "p12"),
    [
        (switch(0.8, 0.8), -0.282306080891, 0.0157112597664),
        (switch(0.8, 0.7, 0.6, 0.3), -0.219445199129, 0.00889221411237),
    ],
)
def test_reference_values(model, corr, p12):
    for method in [*methods(model), "truncation"]:
        s = model.solve(method)
        assert s.method == method
        assert_allclose([s.corr()[0, 1], s.pmf(1, 2)], [corr, p12], rtol=1e-9)


def random_switches():
    rng = np.random.default_rng(7)
    edges = [0, 1, 1e-9, 1e-3, 0.5]
    drawn = (
        switch(*np.where(rng.random(4) < 0.3, rng.choice(edges, 4), rng.random(4)))
        for _ in range(60)
    )
    return [model for model in drawn if model.load < 0.9]


@pytest.mark.parametrize(
    "model", [switch(r, r) for r in (1e-6, 0.05, 0.1, 0.6)] + random_switches()
)
def test_against_truncation(model):
    judge = model.solve("truncation", tol=1e-12)
    for method in methods(model):
        s = model.solve(method)
        assert np.all(abs(s.mean() - exact_means(model)) <= s.error)
        assert_allclose(s.corr(), judge.corr(), atol=1e-10)
        assert_allclose(s.pmf(*GRID), judge.pmf(*GRID), atol=1e-12)
        assert_allclose(
            s.pgf(POINTS[:, None], POINTS), judge.pgf(POINTS[:, None], POINTS), atol=1e-11
        )


@pytest.mark.parametrize(
    "model", [switch(0.99, 0.99), switch(0.9999, 0.9999), switch(1, 0.997, 0.7, 0.299)]
)
def test_heavy_traffic(model):
    first, *others = (model.solve(method) for method in methods(model))
    for s in [first, *others]:
        assert np.all(abs(s.mean() - exact_means(model)) <= s.error)
        assert_allclose(s.var(), s.mean() * (1 + s.mean()), rtol=1e-9)
    for s in others:
        assert_allclose(s.corr(), first.corr(), atol=1e-10)
        assert_allclose(
            s.pmf([0, 30, 3], [40, 20, 0]), first.pmf([0, 30, 3], [40, 20, 0]), atol=1e-13
        )


@pytest.mark.parametrize("method", EXACT)
def test_the_marginal_is_geometric_far_into_the_tail(method):
    queue, alpha, k = switch(0.8, 0.8).solve(method).marginal(1), 4 / 9, np.array([0, 5, 200])
    assert_allclose(queue.pmf(k), (1 - alpha) * alpha**k, rtol=1e-9)
    assert_allclose(queue.sf(k), alpha ** (k + 1), rtol=1e-9)
    assert queue.ppf([0, 0.99, 1]).tolist() == [0, 5, np.inf]
    assert queue.mean() == pytest.approx(0.8, rel=1e-11)


@pytest.mark.parametrize(
    "model",
    [switch(0, 0), switch(0.7, 0), switch(1, 0, 1), switch(1, 1, 1, 0), switch(1, 0.5, 0, 1)],
)
def test_without_collisions_nobody_waits(model):
    for method in [*methods(model), "truncation", "simulation"]:
        s = model.solve(method)
        assert s.pmf(0, 0) == pytest.approx(1, abs=1e-15) and s.pmf(0, 1) == 0
        assert s.mean().tolist() == [0, 0] and np.isnan(s.corr()).all()
        assert s.marginal(0).ppf(0.99) == 0


def test_all_jobs_to_one_output_make_one_geometric_queue():
    model, alpha = switch(0.4, 0.5, 0, 0), 0.4 * 0.5 / (0.6 * 0.5)
    for method in methods(model):
        s = model.solve(method)
        assert_allclose(s.pmf(0, np.arange(9)), (1 - alpha) * alpha ** np.arange(9), rtol=1e-11)
        assert s.mean()[0] == 0 == s.pmf(1, 0)


@pytest.mark.parametrize("model", [switch(0.9, 0.9), switch(0.9, 0.85, 0.6, 0.4)])
def test_poles_are_reciprocals_of_the_compensation_factors(model):
    series = model.solve("compensation").details
    for i, poles in enumerate(model.solve("uniformization").details.poles):
        factors = [np.unique(part.factors[:, i]) for part in (series.horizontal, series.vertical)]
        assert_allclose(poles[:10], np.sort(1 / np.concatenate(factors))[:10], rtol=1e-11)


def test_the_zeros_are_double_zeros_of_the_continued_function():
    model = switch(0.97, 0.97)
    series = model.solve("compensation", tol=1e-13).law
    zero = model.solve("uniformization").details.zeros[0]

    def on_axis(x):
        alpha, beta = series.factors.T
        return series.weights @ ((1 - alpha) / (1 - alpha * x) * (1 - beta))

    beside = [on_axis(zero * scale) for scale in (0.9, 1.1)]
    assert min(beside) > 0 and abs(on_axis(zero)) < 1e-4 * min(beside)


@pytest.mark.parametrize("r", [0.05, 0.5, 0.9])
def test_the_map_is_jacobis_sn_and_takes_the_ellipse_to_the_circle(r):
    model = switch(r, r)
    ellipse = model.solve("boundary_value").details
    edge = ellipse.contour(64)
    assert_allclose(model.kernel(edge, edge.conj()), 0, atol=1e-14)
    assert_allclose(abs(ellipse.psi(edge)), 1, rtol=1e-12)
    j = np.arange(-30, 31)
    k = (np.sum(ellipse.nome ** (j + 0.5) ** 2) / np.sum(ellipse.nome**j**2)) ** 2
    z = np.linspace(-1.5, 1.5, 9)
    sn = special.ellipj(2 * special.ellipk(k**2) / np.pi * z, k**2)[0]
    assert_allclose(ellipse.psi(ellipse.centre * (1 + np.sin(z))), np.sqrt(k) * sn, atol=1e-11)


def test_limits_warn_or_refuse():
    model = switch(0.99, 0.99)
    with pytest.warns(qlib.AccuracyWarning, match="max_terms"):
        s = model.solve("compensation", max_terms=10)
    assert_allclose(exact_means(model) - s.mean(), s.error, rtol=1e-6)
    with pytest.raises(qlib.LimitError, match="max_terms"):
        model.solve("uniformization", max_terms=10)
    with pytest.raises(qlib.LimitError, match="max_points"):
        model.solve("uniformization").pmf(5000, 5000)
    with pytest.warns(qlib.AccuracyWarning, match="Rounding"):
        model.solve("boundary_value", tol=1e-16)
