"""Sweeps and replications, here and on executors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from operator import methodcaller

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qlib

QUEUE = qlib.MultiServer(arrival_rate=0.5, service_time=qlib.Exponential(rate=1), servers=1)


@contextmanager
def dask_cluster():
    from distributed import Client

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, processes=False, **options) as client:
        yield client.get_executor()


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_cluster,
}


def test_bad_points_are_marked_and_the_rest_are_kept():
    grid = {"servers": [1, 2], "arrival_rate": np.array([0.5, 1.5, -1])}
    table = qlib.sweep(QUEUE, grid, measures={"empty": lambda s: s.pmf(0)})
    assert table["status"] == ["ok", "unstable", "failed", "ok", "ok", "failed"]
    assert "1.5" in table[1]["note"] and "arrival_rate must be" in table[2]["note"]
    assert_allclose([table[0]["mean"][0], table[4]["mean"][0]], [1, 1.5 / (1 - 0.75**2)])
    assert table["empty"][:2] == [pytest.approx(0.5), None]


def test_a_missed_tolerance_is_marked():
    table = qlib.sweep(QUEUE, {"arrival_rate": [0.1, 0.99]}, "truncation", max_states=50)
    assert table["status"] == ["ok", "inaccurate"] and "max_states" in table[1]["note"]


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"grid\['servers'\] must be a list"):
        qlib.sweep(QUEUE, {"servers": 2})
    with pytest.raises(ValueError, match="repeat a column"):
        qlib.sweep(QUEUE, {"servers": [2]}, measures={"mean": len})
    with pytest.raises(TypeError, match="executor must be"):
        qlib.sweep(QUEUE, {"servers": [2]}, executor=4)


@pytest.mark.parametrize("name", EXECUTORS)
def test_a_seed_gives_the_same_numbers_on_any_executor(name):
    def results(executor):
        options = {"seed": 5, "customers": 30_000, "executor": executor}
        grid, measures = {"arrival_rate": [0.5, 0.5, 0.999]}, {"var": methodcaller("var")}
        table = qlib.sweep(QUEUE, grid, "simulation", measures=measures, **options)
        return table, QUEUE.solve("simulation", replications=3, **options)

    table, solution = results(None)
    with EXECUTORS[name]() as executor:
        remote_table, remote_solution = results(executor)
        unseeded = qlib.sweep(
            QUEUE, {"servers": [9] * 3}, "simulation", executor=executor, customers=5000
        )
    assert len({mean[0] for mean in unseeded["mean"]}) == 3
    assert repr(remote_table) == repr(table) and table["status"] == ["ok", "ok", "inaccurate"]
    assert table[0]["mean"] != table[1]["mean"]
    assert_array_equal(remote_solution.details.batch_means, solution.details.batch_means)
    assert abs(solution.mean() - 1) < 2 * solution.error < 0.2
    assert solution.pmf(0) == pytest.approx(0.5, abs=0.02)
