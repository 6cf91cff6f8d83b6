"""The random input of an engine, drawn in blocks because NumPy is slow for one number."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qlib.distributions import Distribution
from qlib.methods.simulation.jobs.engine import Steps

Draw = Callable[[int], Any]  # from a size to an array of random numbers

_BLOCK = 8192  # numbers drawn at once, shared among the different distributions of a model
_LEAST_BLOCK = 256  # a call to SciPy costs as much as several hundred numbers


def one_by_one(draw: Draw, block: int = _BLOCK) -> Iterator[float]:
    """Return an endless iterator over the numbers that ``draw(block)`` makes."""
    return itertools.chain.from_iterable(draw(block).tolist() for _ in itertools.count())


def durations(times: Sequence[Distribution], rng: np.random.Generator) -> list[Iterator[float]]:
    """Return endless draws from each of ``times``; equal distributions share an iterator."""
    distinct = dict.fromkeys(times)
    block = max(_BLOCK // len(distinct), _LEAST_BLOCK)
    draws = {time: one_by_one(partial(time.rvs, random_state=rng), block) for time in distinct}
    return [draws[time] for time in times]


def poisson_arrivals(
    rates: Sequence[float], rng: np.random.Generator, size: int
) -> Iterator[Steps]:
    """Yield the next ``size`` arrivals of some Poisson streams, again and again."""
    totals, now = np.cumsum(rates), 0.0
    while True:
        times = now + np.cumsum(rng.exponential(1 / totals[-1], size))
        if len(totals) == 1:
            streams = np.zeros(size, np.intp)
        else:
            streams = np.searchsorted(totals[:-1], rng.random(size) * totals[-1], "right")
        now = times[-1]
        yield Steps(times, streams)


def renewal_arrivals(gaps: Mapping[int, Draw], size: int) -> Iterator[Steps]:
    """Yield the next ``size`` arrivals of streams whose interarrival times ``gaps`` draws."""
    ahead = {i: np.cumsum(draw(size + 1)) for i, draw in gaps.items()}
    while True:
        # Each stream is drawn more than `size` ahead, so none of the first `size` is missing.
        times = np.concatenate(list(ahead.values()))
        first = np.argsort(times, kind="stable")[:size]
        streams = np.repeat(list(ahead), size + 1)[first]
        yield Steps(times[first], streams)
        for i, draw in gaps.items():
            used = int(np.count_nonzero(streams == i))
            ahead[i] = np.concatenate([ahead[i][used:], ahead[i][-1] + np.cumsum(draw(used))])


def pairs(arrivals: Steps) -> Iterable[tuple[float, int]]:
    """Return the time and the stream of each arrival, as plain numbers."""
    return zip(arrivals.times.tolist(), arrivals.queues.tolist(), strict=True)


def endless(blocks: Iterator[Steps]) -> Iterator[tuple[float, int]]:
    """Return the `pairs` of all the blocks, for an engine that takes arrivals as it needs them."""
    return itertools.chain.from_iterable(map(pairs, blocks))


def logged(steps: list[float]) -> Steps:
    """Return the steps in a flat list of times, each followed by its queue."""
    times, queues = np.fromiter(steps, float, len(steps)).reshape(-1, 2).T
    return Steps(times, queues.astype(np.intp))
