"""Truncation on chains whose start is nearly impossible, or that have several modes."""

import itertools

import numpy as np
import pytest
from scipy.special import gammaln

import qlib
from qlib.errors import collect_accuracy

UNITS = itertools.cycle([1.0, 1e-6, 3600.0, 1e6, 1 / 7])


def birth_death(up, down, unit=1.0, start=0):
    def moves(state):
        (n,) = state
        return [((n + 1,), up(n) * unit), ((n - 1,), down(n) * unit if n else 0)]

    return qlib.MarkovModel(start=(start,), transitions=moves)


def product_formula(up, down, last):
    """Return the probabilities up to ``last``, summing logarithms outward from the mode."""
    steps = np.log([up(n) / down(n + 1) for n in range(last)])
    mode = int(np.append(0, steps.cumsum()).argmax())
    logs = np.concatenate([-steps[:mode][::-1].cumsum()[::-1], [0], steps[mode:].cumsum()])
    return np.exp(logs) / np.exp(logs).sum()


def abandonment(agents, load, patience):
    last = int(agents * (1 + 2 * max(load - 1, 0) / patience) + 40 * (agents / patience) ** 0.5)
    return (
        lambda n: load * agents,
        lambda n: min(n, agents) + patience * max(n - agents, 0),
        last + 100,
    )


def infinite_server(load):
    return lambda n: load, lambda n: n, int(load + 12 * load**0.5 + 40)


def machine_repair(machines, crews, failure):
    return lambda n: failure * (machines - n), lambda n: min(n, crews), machines


def finite_buffer(room, load):
    return lambda n: load * (n < room), lambda n: 1, room


def erlang_b(lines, load):
    return lambda n: load * lines * (n < lines), lambda n: n, lines


def slows_when_long(threshold, ratio, load):
    room = int(threshold * ratio)
    return lambda n: load * (n < room), lambda n: 1 if n <= threshold else load**2, room


def slow_stretch(threshold, ratio, load):
    """Like the last, but with no end: the server recovers behind the second mode."""
    end = int(threshold * ratio)
    return lambda n: load, lambda n: load**2 if threshold < n <= end else 1, end + 500


FAMILIES = {
    abandonment: ([5, 20, 50, 100, 300, 1000, 3000], [0.7, 0.95, 1, 1.3], [0.1, 0.5, 3]),
    infinite_server: ([0.01, 1, 20, 35, 40, 50, 64, 100, 150, 200, 500, 750, 2000, 10_000],),
    machine_repair: ([10, 50, 200, 1000], [1, 5, 40], [0.01, 0.1, 0.5, 2]),
    finite_buffer: ([5, 60, 199, 200, 201, 1100, 5000], [0.5, 1, 1.01, 1.5, 2, 10, 1000]),
    erlang_b: ([5, 50, 200, 1000, 4000], [0.3, 0.8, 1, 1.5, 5]),
    slows_when_long: ([10, 25, 40, 60, 300, 1000], [1.5, 2, 2.01, 4.3], [0.1, 0.5, 0.8]),
    slow_stretch: ([10, 25, 40, 60, 300, 1000], [1.5, 2, 2.01, 4.3], [0.1, 0.5, 0.8]),
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_birth_death_chains_have_their_product_formula(family):
    for parameters in itertools.product(*FAMILIES[family]):
        up, down, last = family(*parameters)
        probs, n = product_formula(up, down, last), np.arange(last + 1)
        with collect_accuracy() as notes:
            s = birth_death(up, down, next(UNITS)).solve("truncation")
        # Two modes of equal weight, 1000 states apart, magnify the rounding of the formula too.
        mean, formula_error = probs @ n, 1e-15 * (probs @ n + probs @ (n - probs @ n) ** 2)
        assert abs(s.mean()[0] - mean) <= s.error[0] + formula_error, parameters
        assert not notes or (family is finite_buffer and parameters == (5000, 1)), parameters
        assert s.pmf(n) == pytest.approx(probs, abs=1e-9), parameters


def test_the_reported_chains():
    for chain, mean in [
        (slows_when_long(60, 256.5 / 60, 0.5), 255.0),
        (abandonment(50, 1, 0.5), 52.33422929574),
        (finite_buffer(200, 2), 199.0),
        (infinite_server(50), 50.0),
    ]:
        assert birth_death(*chain[:2]).solve("truncation").mean() == pytest.approx([mean], 1e-11)


def test_many_modes_and_a_start_in_the_last():
    def down(n):
        return 4.0 if n % 200 < 100 else 0.25

    for start in (0, 1400):
        s = birth_death(lambda n: 1.0 * (n < 1400), down, start=start).solve("truncation")
        probs = product_formula(lambda n: 1, down, 1400)
        assert s.pmf(np.arange(1401)) == pytest.approx(probs, rel=1e-9)


@pytest.mark.parametrize("room", [400, np.inf])
def test_a_single_state_that_holds_the_chain(room):
    chain = lambda n: 0.5 * (n < room), lambda n: 1e-80 if n == 250 else 1  # noqa: E731
    mean = product_formula(*chain, 400) @ np.arange(401)
    assert mean > 250
    if room == np.inf:  # the rays step over one state, but not over a stretch of 2%
        chain = chain[0], lambda n: 1e-16 if 250 <= n < 255 else 1
        mean = product_formula(*chain, 400) @ np.arange(401)
    assert birth_death(*chain).solve("truncation").mean() == pytest.approx([mean], rel=1e-10)


def test_a_chain_that_stops_for_good_behind_a_valley():
    model = birth_death(lambda n: 0.5 * (n < 400), lambda n: 1 * (n < 400))
    assert model.solve("truncation").mean() == pytest.approx([400])


def test_states_with_ever_more_moves_are_not_listed_far_out():
    def moves(state):  # a catastrophe leaves any smaller number of jobs
        (n,) = state
        asked.append(n)
        return [((n + 1,), 1), *(((k,), 1 / n) for k in range(n))]

    asked = []
    s = qlib.MarkovModel(start=(0,), transitions=moves).solve("truncation")
    assert s.expect(lambda n: (n[0] + 1) / 2 * (n[0] > 0)) == pytest.approx(1)  # jobs out = jobs in
    assert max(asked) < 1000


def test_a_stretch_in_which_time_slows():
    def pace(n):
        return 1e-100 if n > 300 else 1

    chain = lambda n: 0.5 * pace(n), pace  # noqa: E731
    mean = product_formula(*chain, 500) @ np.arange(501)
    assert birth_death(*chain).solve("truncation").mean() == pytest.approx([mean], rel=1e-10)


def two_queues(rates):
    """Build a chain from a function that gives the two arrival and the two service rates."""

    def moves(state):
        (m, n), (a, b, c, d) = state, rates(*state)
        return [
            ((m + 1, n), a),
            ((m, n + 1), b),
            ((m - 1, n), c * (m > 0)),
            ((m, n - 1), d * (n > 0)),
        ]

    return qlib.MarkovModel(start=(0, 0), transitions=moves)


@pytest.mark.parametrize(("lines", "a", "b"), [(30, 10, 5), (150, 90, 40), (200, 400, 300)])
def test_a_loss_system_with_two_classes(lines, a, b):
    model = two_queues(lambda m, n: (a * (m + 2 * n < lines), b * (m + 2 * n < lines - 1), m, n))
    m, n = np.indices((lines + 1, lines + 1))
    logs = m * np.log(a) + n * np.log(b) - gammaln(m + 1) - gammaln(n + 1)
    probs = np.exp(np.where(m + 2 * n <= lines, logs - logs[m + 2 * n <= lines].max(), -np.inf))
    means = [(probs * k).sum() / probs.sum() for k in (m, n)]
    assert model.solve("truncation").mean() == pytest.approx(means, rel=1e-11)


def test_two_infinite_servers():
    s = two_queues(lambda m, n: (120, 60, m, n)).solve("truncation")
    assert s.mean() == pytest.approx([120, 60], rel=1e-10)


def test_an_overloaded_finite_tandem():
    def moves(state):
        m, n = state
        yield (m + 1, n), 4 * (m + n < 120)
        yield (m - 1, n + 1), 2 * (m > 0)
        yield (m, n - 1), 1 * (n > 0)

    m, n = np.indices((121, 121))
    probs = 2.0**m * 4.0**n * (m + n <= 120)
    s = qlib.MarkovModel(start=(0, 0), transitions=moves).solve("truncation")
    assert s.mean() == pytest.approx([(probs * k).sum() / probs.sum() for k in (m, n)], rel=1e-11)


@pytest.mark.parametrize(("load", "retry"), [(0.5, 1), (0.95, 0.3), (0.8, 0.01), (0.7, 0.001)])
def test_a_retrial_queue(load, retry):
    def moves(state):
        orbit, busy = state
        if busy:
            return [((orbit + 1, 1), load), ((orbit, 0), 1)]
        return [((orbit, 1), load), ((orbit - 1, 1), retry * orbit)]

    s = qlib.MarkovModel(start=(0, 0), transitions=moves).solve("truncation")
    assert s.mean() == pytest.approx([load**2 * (1 + 1 / retry) / (1 - load), load], rel=1e-10)


@pytest.mark.parametrize("end", [115, 120, 140])
def test_a_second_mode_in_one_of_two_queues(end):
    up, down, last = slow_stretch(60, end / 60 + 1e-9, 0.3)
    mean = product_formula(up, down, last) @ np.arange(last + 1)
    s = two_queues(lambda m, n: (0.2, up(n), 1, down(n))).solve("truncation")
    assert s.mean() == pytest.approx([0.25, mean], rel=1e-10)


def test_a_second_mode_in_the_total_of_two_queues():
    up, down, last = slow_stretch(50, 2, 0.3)

    def sharing(m, n):
        speed = down(m + n) / max(m + n, 1)
        return 0.1, 0.2, m * speed, n * speed

    mean = product_formula(up, down, last) @ np.arange(last + 1)
    s = two_queues(sharing).solve("truncation")
    assert s.mean() == pytest.approx([mean / 3, 2 * mean / 3], rel=1e-10)


def slows_when(long):
    return two_queues(lambda m, n: (0.3, 0.3, *[0.1 if long(m, n) else 1] * 2))


def routed(m, n):
    speed, first = 0.2 if m + n > 150 else 1, 3 * m < n
    return 0.8 * first, 0.8 * (not first), speed, speed


UNSTABLE_FAR_OUT = {
    "near": birth_death(lambda n: 0.5, lambda n: 1 if n < 100 else 0.4),
    "far": birth_death(lambda n: 0.5, lambda n: 1 if n < 3000 else 0.49),
    "beyond the limit": birth_death(lambda n: 0.5, lambda n: 1 if n < 10**6 else 0.4),
    "no drift": birth_death(lambda n: 0.5, lambda n: 1 if n < 300 else 0.5),
    "tiring": birth_death(lambda n: 0.2, lambda n: 1 / (1 + n / 500)),
    "one queue": two_queues(lambda m, n: (0.3, 0.3, 1, 1 if n < 200 else 0.2)),
    "both long": slows_when(lambda m, n: min(m, n) > 80),
    "off the diagonal": slows_when(lambda m, n: n > 60 and 1.5 * n < m < 3 * n),
    "along a line": two_queues(routed),
}


@pytest.mark.parametrize("method", ["truncation", "power_series"])
@pytest.mark.parametrize("name", UNSTABLE_FAR_OUT)
def test_a_chain_that_is_unstable_far_out_is_not_called_solved(name, method):
    with pytest.warns(qlib.AccuracyWarning, match="stable"):
        s = UNSTABLE_FAR_OUT[name].solve(method, max_states=8000)
    assert np.isinf(s.error).any()


def test_the_power_series_admits_a_second_mode():
    with pytest.warns(qlib.AccuracyWarning, match="does not drift back"):
        s = birth_death(*slows_when_long(60, 256.5 / 60, 0.5)[:2]).solve("power_series")
    assert s.error[0] == np.inf


def test_a_strip_with_a_second_mode_in_its_boundary():
    downs = [0] + [1] * 300 + [0.25] * 320
    boundary = [(down or None, -down - 0.5, 0.5) for down in downs]
    model = qlib.Strip(down=1, local=-1.5, up=0.5, boundary=boundary)
    exact = model.solve("matrix_geometric").mean()
    assert exact > 600 and model.solve("truncation").mean() == pytest.approx(exact, rel=1e-10)


SERVICE_TABLE = [0, 1, 2, 2.5]
HARMLESS = {
    "alternating rates": birth_death(lambda n: 3 if n % 2 else 0.1, lambda n: 1),
    "a table of rates": birth_death(lambda n: 1.0 * (n < 3), SERVICE_TABLE.__getitem__),
    "overflowing rates": birth_death(lambda n: 2, lambda n: np.exp(n / 10)),
    "nonsense behind the end": birth_death(lambda n: 0.5 * (n != 300), lambda n: 1 - (n > 300)),
    "priority": two_queues(lambda m, n: (0.05, 3, 0.5, 10 * (m == 0))),
    "sharing": two_queues(lambda m, n: (0.1, 2, m / max(m + n, 1), 5 * n / max(m + n, 1))),
    "a small second queue": two_queues(lambda m, n: (0.5, 2 * (n != 3), 1, 1)),
    "the longer first": two_queues(lambda m, n: (0.1, 2, m >= n, 5 * (m < n))),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_the_look_far_out_gives_no_false_alarm(name):
    s = HARMLESS[name].solve("truncation")
    assert (s.error <= 1e-10 * s.mean()).all() and len(s.details.states) < 20_000


@pytest.mark.parametrize("method", ["truncation", "power_series", "precedence"])
def test_progress_is_shown_when_asked_for(method, capsys):
    model = qlib.ShortestQueue(arrival_rate=1, service_rates=[1, 1])
    model.solve(method)
    assert not capsys.readouterr().err
    model.solve(method, progress=True)
    assert f"{method} [" in capsys.readouterr().err
