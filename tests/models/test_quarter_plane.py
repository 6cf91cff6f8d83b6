import numpy as np
import pytest

from qlib import GPS, CoupledProcessors, Erlang, Exponential, QuarterPlaneWalk, UnstableError

UNIT = Exponential(mean=1)


def tandem(arrival, first, second):
    return QuarterPlaneWalk(
        interior={(1, 0): arrival, (-1, 1): first, (0, -1): second},
        horizontal={(1, 0): arrival, (-1, 1): first},
        vertical={(1, 0): arrival, (0, -1): second},
        origin={(1, 0): arrival},
    )


@pytest.mark.parametrize(
    "rates", [(1, 2, 4), (1, 4, 2), (1, 2, 2), (2, 1, 4), (2, 4, 1), (2, 2, 3)]
)
def test_tandem_is_stable_when_both_stations_are(rates):
    walk = tandem(*rates)
    assert walk.stable == walk.mirrored().stable == (rates[0] < min(rates[1:]))


def test_unstable_walk_names_its_condition():
    with pytest.raises(UnstableError, match="vertical axis.*it is 2"):
        tandem(2, 4, 1).solve()


def test_unreachable_regions_set_no_condition():
    queue = {(1, 0): 1, (-1, 0): 4}
    walk = QuarterPlaneWalk(interior={(1, 1): 1}, horizontal=queue, vertical={}, origin={(1, 0): 1})
    assert walk.load == 0.25


@pytest.mark.parametrize(("push", "stable"), [(3, True), (1.9, False)])
def test_walk_without_drift(push, stable):
    # The form (x**2 + y**2) / push + 2 x y has the drift 8 / push - 4 in the interior.
    walk = QuarterPlaneWalk(
        interior=dict.fromkeys([(1, -1), (-1, 1), (1, 0), (-1, 0), (0, 1), (0, -1)], 1),
        horizontal={(-1, 0): push, (0, 1): 1},
        vertical={(0, -1): push, (1, 0): 1},
        origin={(1, 1): 1},
    )
    assert walk.stable == stable


def test_walk_is_immutable_and_can_be_copied():
    walk = tandem(1, 2, 4)
    assert walk.replace(origin={(1, 0): 1, (0, 1): 0}) == walk == eval(repr(walk))
    assert hash(walk) == hash(walk.mirrored().mirrored())
    with pytest.raises(TypeError):
        walk.interior[1, 0] = 5


@pytest.mark.parametrize(
    "change",
    [
        {"interior": {(-2, 0): 1}},
        {"horizontal": {(0, -1): 1}},
        {"vertical": {(0, 1): -1}},
        {"origin": {(0.5, 1): 1}},
        {"origin": [(1, 0)]},
        {"interior": {1: 1}},
    ],
)
def test_bad_steps_name_their_argument(change):
    with pytest.raises((TypeError, ValueError), match=next(iter(change))):
        tandem(1, 2, 4).replace(**change)


def test_coupled_processors_are_stable_when_their_walk_is():
    rng = np.random.default_rng(0)
    models = [
        CoupledProcessors(
            arrival_rates=rng.random(2) * (rng.random(2) > 0.1),
            service_times=UNIT,
            shared_speeds=rng.random(2) * (rng.random(2) > 0.1),
            solo_speeds=2 * rng.random(2),
        )
        for _ in range(200)
    ]
    assert {model.stable for model in models} == {True, False}
    assert all(model.stable == model.walk.stable for model in models)


def test_gps_conserves_work():
    time = Erlang(2, mean=1)
    model = GPS(arrival_rates=[0.02, 0.03, 0.05], service_times=time, weights=[1, 2, 0])
    work = model.solve("truncation", tol=1e-7).mean_workload()
    assert work.sum() == pytest.approx(0.1 * time.moment(2) / 2 / 0.9, rel=1e-6)


def test_uncoupled_processors_wait_as_single_queues():
    model = CoupledProcessors(
        arrival_rates=[0.2, 0.5], service_times=UNIT, shared_speeds=[1, 2], solo_speeds=[1, 2]
    )
    assert model.solve().mean_waiting_time() == pytest.approx([0.2 / 0.8, 0.25 / 1.5], rel=1e-9)
