import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import qlib
from qlib import MarkovModel, widgets


def tandem(state):
    m, n = state
    yield (m + 1, n), 0.5
    if m:
        yield (m - 1, n + 1), 1.0
    if n:
        yield (m, n - 1), 2.0


def build(transitions, start=(0, 0), **options):
    return MarkovModel(start=start, transitions=transitions, **options)


def test_one_function_gives_three_methods_that_match_the_product_form():
    table = qlib.compare(build(tandem), seed=1)
    assert table["method"] == ["truncation", "power_series", "simulation"]
    for row in table:
        assert (abs(row["mean"] - [1, 1 / 3]) <= 2 * row["error"] + 1e-14).all()
        assert not row["note"]


def test_the_diagram_shows_the_rates():
    ax = Figure().subplots()
    widgets.plot_transitions(ax, build(tandem), at=[(2, 2)])
    assert sorted(text.get_text() for text in ax.texts) == ["0.5", "1", "2"]


@pytest.mark.parametrize("method", ["truncation", "power_series"])
def test_dictionaries_lists_and_extra_entries(method):
    def vacations(state):
        n, server = state
        moves = {(n + 1, server): 0.5}
        if server == "away" and n:
            moves[n, "here"] = 2
        if server == "here":
            moves[n - 1, "here" if n > 1 else "away"] = np.float64(1)
        return moves

    solution = build(vacations, [0, "away"], queues=1, arrival_rates=[0.5]).solve(method)
    assert solution.mean_sojourn_time() == pytest.approx([2 + 1 / 2])


def test_sojourn_times_need_arrival_rates():
    with pytest.raises(qlib.MethodError, match="arrival rates are not known"):
        build(tandem).solve().mean_sojourn_time()


def test_load_replace_and_repr():
    model = build(tandem)
    assert math.isnan(model.load) and model.stable
    assert repr(model) == "MarkovModel(start=(0, 0), transitions=tandem, queues=2)"
    assert model.replace(symmetric=True).replace(load=0.5).symmetric
    with pytest.raises(qlib.UnstableError):
        model.replace(load=1).solve()


@pytest.mark.parametrize("method", ["truncation", "power_series", "simulation"])
@pytest.mark.parametrize(
    ("move", "message"),
    [
        (((1, 1), -1), "at least 0"),
        (((1, 1), math.nan), "finite"),
        (((1, 1), "fast"), "must be a number"),
        (((1, 1, 1), 1), "length 2"),
        (((1, -1), 1), "whole numbers"),
        (((1, 0.5), 1), "whole numbers"),
        ((1, 1, 1), "pairs"),
    ],
)
def test_a_bad_move_names_its_state(method, move, message):
    def faulty(state):
        yield from tandem(state)
        if state == (2, 1):
            yield move

    with pytest.raises((TypeError, ValueError), match=rf"\(2, 1\).*{message}"):
        build(faulty).solve(method)


def test_an_unhashable_state_is_named():
    with pytest.raises(TypeError, match=r"\(0, \(\)\).*hashable"):
        build(lambda state: [((1, []), 1)], (0, ()), queues=1)


def test_a_move_with_rate_zero_may_lead_anywhere():
    model = build(lambda s: [((s[0] + 1,), 1), ((s[0] - 1,), 2 * (s[0] > 0))], (0,))
    assert model.solve().mean() == pytest.approx([1])


def test_an_endless_list_of_moves_is_stopped():
    def endless(state):
        while True:
            yield (1, 0), 1

    with pytest.raises(ValueError, match=r"\(0, 0\).*more than"):
        build(endless)


def test_an_unbounded_search_names_a_state():
    model = build(lambda s: [((0, s[1] + 1), 1), ((1, s[1]), 1)], queues=1)
    with pytest.raises(qlib.LimitError, match=r"max_states=500.*at \(\d, \d+\)"):
        model.solve("power_series", max_states=500)
    with pytest.warns(qlib.AccuracyWarning, match=r"the last being \(499,\)"):
        build(lambda s: [((s[0] + 1,), 1)], (0,)).solve("truncation", max_states=500)


@pytest.mark.parametrize(
    "options",
    [
        {"start": 0},
        {"transitions": None},
        {"queues": 3},
        {"load": -1},
        {"arrival_rates": [1, 1, 1]},
        {"symmetric": "yes"},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        MarkovModel(**{"start": (0, 0), "transitions": tandem} | options)
