"""The arguments, loads and blocks of the models on strips."""

import pickle

import numpy as np
import pytest

import qlib

ONE = {"down": 2, "local": -3, "up": 1}
TWO = {"down": [[2, 0], [0, 1]], "local": [[-4, 1], [2, -3.5]], "up": [[1, 0], [0, 0.5]]}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"local": [[-4, 1], [2, -3]]}, ValueError, "not a generator.*row 1 sums to 0.5"),
        ({"local": [[-3, 1], [2, -2.5]]}, ValueError, "subtract the identity"),
        ({"local": [[-2, -1], [2, -3.5]]}, ValueError, "local has the negative rate"),
        ({"up": [[2, -1], [0, 0.5]]}, ValueError, "up has the negative rate"),
        ({"up": 1}, ValueError, r"up must have shape \(2, 2\)"),
        ({"down": [[2, 0], [1]]}, ValueError, "rows of one length"),
        ({"down": [2, 1]}, ValueError, "down must be a matrix"),
        ({"down": [[np.nan, 0], [0, 1]]}, ValueError, "finite"),
        ({"down": "fast"}, TypeError, "down must be a matrix"),
        ({"down": None}, TypeError, "down must be a matrix"),
        ({"boundary": [[-1, 1], [1, -1]]}, ValueError, r"boundary\[0\].*not a generator"),
        ({"boundary": [(None, [[-1]], [[1, 0]])]}, ValueError, "add level 1 to boundary"),
        ({"boundary": [{"local": -1}]}, TypeError, "triple"),
    ],
)
def test_bad_blocks_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        qlib.Strip(**TWO | changes)


@pytest.mark.parametrize(
    "boundary",
    [None, [], -1, [[-1]], [(None, -1, 1)], [(2, -3, 1)] * 3, [{"local": -1, "up": 1}]],
    ids=str,
)
def test_every_form_of_the_boundary(boundary):
    model = qlib.Strip(**ONE, boundary=boundary)
    assert model.replace() == model == pickle.loads(pickle.dumps(model))
    assert model.solve().mean() == pytest.approx([1], rel=1e-13)
    assert model.solve().mean_sojourn_time() == pytest.approx([1], rel=1e-13)


def test_blocks_are_copied_and_read_only():
    up = np.array(TWO["up"])
    model = qlib.Strip(**TWO | {"up": up})
    up[0, 0] = 9
    assert model == qlib.Strip(**TWO) and hash(model) == hash(qlib.Strip(**TWO))
    with pytest.raises(ValueError, match="read-only"):
        model.up[0, 0] = 9


def test_load_weights_phases_and_lengths_of_jumps():
    assert qlib.Strip(**TWO).load == pytest.approx((2 + 0.5) / (4 + 1))
    assert qlib.Strip(down=[[[1]], [[1]]], local=-4, up=2).load == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    "model",
    [
        qlib.Strip(down=1, local=-2, up=1),
        qlib.Strip(down=0, local=-1, up=1),
        qlib.Strip(down=np.diag([9, 1]), local=np.diag([-10, -3]), up=np.diag([1, 2])),
        qlib.UnreliableServers(
            arrival_rate=1, service_rate=1, servers=5, failure_rate=1, repair_rate=0
        ),
        qlib.InterruptedPoisson(sources=4, peak_rate=1, on_rate=1, off_rate=1, service_rate=2),
    ],
)
def test_unstable(model):
    with pytest.raises(qlib.UnstableError, match="load"):
        model.solve()


def test_general_service_is_not_a_strip():
    model = qlib.MultiServer(arrival_rate=1, service_time=qlib.Deterministic(1), servers=2)
    assert model.methods == ["crommelin", "simulation"]


def test_types_must_have_one_steady_state():
    time = qlib.Exponential(mean=1)
    times = {"interarrival_times": time, "service_times": time}
    with pytest.raises(ValueError, match="never lead to each other"):
        qlib.SemiMarkovQueue(transition_probs=np.eye(2), **times)
    with pytest.raises(ValueError, match=r"transition_probs\[1\] must sum to 1"):
        qlib.SemiMarkovQueue(transition_probs=[[0, 1], [0.5, 0.4]], **times)
