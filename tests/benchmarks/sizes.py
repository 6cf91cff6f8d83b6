"""Time and peak memory at the usual size and at ten times that, each in a fresh process."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from measure import timed
from solvers import polling_model, unreliable_strip

import qlib


def two_choices(queues):
    return qlib.ShortestQueue(arrival_rate=0.5 * queues, service_rates=[1] * queues, choices=2)


def solve(kind, size):
    """Return the seconds, the peak bytes, and the largest error relative to a mean."""
    shortest = qlib.ShortestQueue(arrival_rate=1.8, service_rates=[1, 1])
    work = {
        "queues": lambda: polling_model(size).solve(),
        "phases": lambda: qlib.Strip(**unreliable_strip(size)).solve(),
        "terms": lambda: shortest.solve("power_series", terms=size, tol=1e-2),
        "customers": lambda: shortest.solve("simulation", customers=size, seed=1, progress=False),
        "lines": lambda: two_choices(size).solve("simulation", seed=1, progress=False),
    }
    seconds, solution = timed(work[kind], budget=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = float((solution.error / solution.mean()).max())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), error


CASES = {
    "queues": ("Exhaustive polling, load 0.9", 100),
    "phases": ("A `Strip`, solved in full", 100),
    "terms": ("Power series, shortest queue", 30),
    "customers": ("Simulation, shortest queue", 1_000_000),
    "lines": ("Simulation, a million customers, two choices at load 0.5", 100),
}


def scale():
    # A child of this process would inherit its peak; a child of the fork server does not.
    context, rows = multiprocessing.get_context("forkserver"), []
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for kind, (work, usual) in CASES.items():
            for size in (usual, 10 * usual):
                seconds, peak, error = pool.submit(solve, kind, size).result()
                rows.append(
                    dict(work=work, kind=kind, size=size, seconds=seconds, peak=peak, error=error)
                )
    return rows
