import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.numerics import boundary as b
from qlib.numerics.refine import refine

STEPS = {(1, 0): 1, (0, 1): 1, (1, 1): 0.5, (-1, 0): 2, (0, -1): 2.5, (-1, -1): 1, (1, -1): 0.3}
INSIDE = np.array([0.1 + 0.2j, -0.5, 0.3 - 0.4j])


def bean(t):
    return (1 + 0.25 * np.cos(3 * t)) * np.exp(1j * t) + 0.1j


DOMAINS = {
    "circle": b.Circle(256, 0.1, 1.2),
    "ellipse": b.Ellipse(256, 0.7),
    "bean": b.ConformalMap(b.Contour.from_function(bean, 384), 0.05),
    "clockwise": b.ConformalMap(b.Contour(bean(-b.angles(384))), 0.05),
}
each_domain = pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)


def test_numerical_map_matches_the_explicit_one_and_knows_its_error():
    for count, most in [(32, 0.1), (64, 1e-4), (256, 1e-12)]:
        ellipse = b.Ellipse(count, 0.6)
        found = b.ConformalMap(ellipse.contour, 0)
        assert abs(found.psi(INSIDE) - ellipse.psi(INSIDE)).max() < 1e-15 + found.error < most
    assert_allclose(found.inverse(found.psi(INSIDE)), INSIDE, atol=1e-12)


def test_contour_from_an_equation():
    contour = b.Contour.from_equation(lambda z: z.real**2 / 4 + z.imag**2 - 1, 0.2, 3, 128)
    assert contour.weights @ contour.nodes.conj() == pytest.approx(2, rel=1e-12)  # area over pi
    assert contour.contains([1.9, 1.1j]).tolist() == [True, False]
    assert contour.index((contour.nodes - 1) ** 2 / (contour.nodes - 3)) == 2


@each_domain
def test_dirichlet(domain):
    found = b.dirichlet(domain, np.exp((1 + 1j) * domain.contour.nodes).real)
    shift = 1j * np.exp((1 + 1j) * domain.centre).imag
    points = np.append(INSIDE, domain.contour.nodes[:3] * [1, 1 - 1e-9, 0.99])
    assert_allclose(found(points) + shift, np.exp((1 + 1j) * points), atol=1e-11)


@each_domain
@pytest.mark.parametrize("power", [-2, 0, 1, 2, 3])
def test_riemann_hilbert_contains_a_known_solution(domain, power):
    def truth(z):
        return np.exp(1j * z) / (z - 0.3)

    z = domain.contour.nodes
    coefficient = (z + 0.2j) ** power * (3 + z.conj())
    family = b.riemann_hilbert(domain, coefficient, (coefficient * truth(z)).real, [0.3])
    assert family.index == 1 - power
    assert len(family.conditions) == max(2 * power - 3, 0)
    assert abs(family.conditions).max(initial=0) < 1e-11
    assert abs((coefficient[:, None] * family.homogeneous(z)).real).max(initial=0) < 1e-9
    points = 0.5 * np.exp(1j * np.arange(9))
    free, rest = family.homogeneous(points), truth(points) - family.particular(points)
    weights = np.linalg.lstsq(np.vstack([free.real, free.imag]), np.r_[rest.real, rest.imag])[0]
    assert_allclose(free @ weights, rest, atol=1e-10)


def test_unsolvable_problem_fails_its_condition():
    circle = b.Circle(32)
    assert b.riemann_hilbert(circle, circle.contour.nodes, 1.0).conditions == pytest.approx([1])


@each_domain
@pytest.mark.parametrize("index", [-3, -1, 0])
def test_riemann(domain, index):
    z, beyond = domain.contour.nodes, np.array([3, -2j, 1.001 * domain.contour.nodes[5]])
    coefficient = (z - 0.1) ** index * (3 + z.conj())
    found = b.riemann(domain.contour, coefficient, np.exp(z) - coefficient / (z - 0.2))
    assert found.index == index and abs(found.conditions).max(initial=0) < 1e-11
    assert_allclose(found.inside(INSIDE), np.exp(INSIDE), atol=1e-11)
    assert_allclose(found.outside(beyond), 1 / (beyond - 0.2), atol=1e-10)
    jump = found.inside(z, [2]) - coefficient * found.outside(z, [2])
    assert_allclose(jump, np.exp(z) - coefficient / (z - 0.2), atol=1e-10)


@pytest.mark.parametrize("steps", [STEPS, {(1, -1): 1, (-1, 1): 2, (-1, 0): 2, (0, -1): 3}])
def test_zero_curve_of_a_biquadratic(steps):
    kernel, t = b.Biquadratic(steps), b.angles(16)
    x, y = kernel.contour(t)
    assert abs(kernel(x, y)).max() < 1e-12
    assert_allclose(kernel.slit.flatten(x), np.cosh(kernel.depth + 1j * t), atol=1e-12)
    assert_allclose(*kernel.roots(kernel.slit.branch_points[:2]), atol=1e-6)
    assert kernel.depth == pytest.approx(kernel.mirrored.depth)


@pytest.mark.parametrize(
    ("steps", "order"),
    [
        ({(1, 0): 1, (-1, 0): 2, (0, 1): 3, (0, -1): 5}, 4),
        ({(1, 0): 1, (-1, 1): 2, (0, -1): 3}, 6),
        ({(1, 1): 1, (-1, -1): 2, (1, 0): 1, (-1, 0): 2}, 8),
        (STEPS, np.inf),
    ],
)
def test_group_order(steps, order):
    assert b.Biquadratic(steps).group_order() == order


def test_disk_basis_resolves_a_near_branch_point_and_reveals_a_pole():
    basis = b.DiskBasis(1.001, 20)
    coefficients, misfit = basis.fit(np.sqrt(1.001 - basis.nodes))
    assert len(basis) < 200 and abs(misfit).max() < 1e-12
    series = basis.series(coefficients)
    assert_allclose(series(INSIDE), np.sqrt(1.001 - INSIDE), atol=1e-12)
    assert_allclose(series.at_one(), [1e-3**0.5, -(1e-3**-0.5) / 2, -(1e-3**-1.5) / 8], rtol=1e-7)
    assert abs(basis.fit(1 / (basis.nodes - 0.5))[1]).max() > 0.1


def test_secant_finds_the_small_root():
    x = np.exp(1j * b.angles(8))
    found = b.secant(lambda y: y - x * np.exp(0.99 * (y - 1)), 0, x * np.exp(-0.99))
    assert abs(found).max() < 1
    assert_allclose(found, x * np.exp(0.99 * (found - 1)), atol=1e-15)


def test_refine_covers_the_error():
    def attempt(count):
        return count, np.mean(1 / (1.25 - np.cos(b.angles(count)))), 1e-15

    done = b.refine(attempt, b.doublings(4, 1000), 1e-6)
    assert abs(done.values - 4 / 3) <= done.error < 1e-6 and not done.exhausted
    assert b.refine(attempt, b.doublings(4, 8), 1e-6).exhausted


def test_refine_is_not_content_with_two_coarse_attempts_that_agree_by_chance():
    values = {1: 1.000038, 2: 1.000031, 3: 1.0000003, 4: 1.0}
    done = refine(lambda size: (None, [values[size]], 0), values, tol=1e-4)
    assert abs(done.values - 1) <= done.error <= 1e-4
