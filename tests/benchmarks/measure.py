"""Timing, the check that answers agree, and a description of the machine."""

import os
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]


def timed(work, repeats=3, budget=6.0):
    """Return the least CPU time of some runs, and the result. Stop after ``budget`` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def require(condition, message):
    """Stop the benchmark: the speed of a wrong answer is of no interest."""
    if not condition:
        raise SystemExit(f"The benchmark failed: {message}")


def agree(ours, theirs, tol):
    """Return the largest difference relative to the largest value, which must be within tol."""
    gap = float(abs(ours - theirs).max() / abs(ours).max())
    require(gap <= tol, f"the answers differ by {gap:.1e}, and {tol:.0e} is allowed")
    return gap


def contest(work, peer, ours, theirs, goal, check):
    """Return a row of the table of goals; ``ours`` and ``theirs`` are in seconds."""
    return dict(work=work, peer=peer, ours=ours, theirs=theirs, goal=goal, check=check)


def named(package):
    return f"{package} {version(package)}"


def machine():
    cpus = Path("/proc/cpuinfo")
    model = cpus.exists() and re.search(r"model name\s*: (.*)", cpus.read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (
        f"{model[1] if model else platform.processor() or platform.machine()}, "
        f"{os.cpu_count()} logical cores, {memory / 2**30:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, "
        + ", ".join(map(named, ["NumPy", "SciPy", "matplotlib"]))
    )
