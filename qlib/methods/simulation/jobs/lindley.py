"""Queues in order of arrival at one server, which Lindley's recursion runs on whole arrays."""

import itertools
from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from qlib.distributions import Distribution
from qlib.methods.simulation.jobs.draws import poisson_arrivals, renewal_arrivals
from qlib.methods.simulation.jobs.engine import Steps, Window, engine
from qlib.models import ForkJoin, MultiServer, SemiMarkovQueue, Switch


class Server:
    """One server that takes jobs in order of arrival, an array of them at a time."""

    def __init__(self) -> None:
        self._free = 0.0  # when the last job so far leaves

    def serve(self, came: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return when each job starts and when it leaves.

        The recursion is ``left[k] = max(came[k], left[k - 1]) + work[k]``. Unrolled, it says that
        job ``k`` leaves after all work so far and all the idle time before it, and that idle
        time is a running maximum.
        """
        worked = np.cumsum(work)
        idled = np.maximum.accumulate(np.maximum(came - (worked - work), self._free))
        free = np.append(self._free, worked + idled)
        self._free = free[-1]
        start = np.maximum(came, free[:-1])
        return start, start + work


def joined(steps: Sequence[Steps]) -> Steps:
    """Return several sets of steps as one."""
    return Steps(*map(np.concatenate, zip(*steps, strict=True)))


def at_queue(i: int, times: np.ndarray) -> Steps:
    """Return steps that all belong to queue ``i``."""
    return Steps(times, np.full(len(times), i))


def one_line(came: np.ndarray, start: np.ndarray, left: np.ndarray) -> Window:
    """Return the window of a model with one queue and one stream."""
    joins, leaves = at_queue(0, came), at_queue(0, left)
    return Window(came[-1], joins, leaves, joins.queues, start - came, left - came)


@engine(MultiServer, when=lambda model: model.servers == 1, cost=0.08, arrays=True)
def single_server(model: MultiServer, rng: np.random.Generator, size: int) -> Iterator[Window]:
    """Run the M/G/1 queue."""
    server = Server()
    for came, _ in poisson_arrivals([model.arrival_rate], rng, size):
        yield one_line(came, *server.serve(came, model.service_time.rvs(size, rng)))


@engine(SemiMarkovQueue, cost=0.15, arrays=True)
def semi_markov(model: SemiMarkovQueue, rng: np.random.Generator, size: int) -> Iterator[Window]:
    """Draw the types of the jobs first, and then the times that go with them."""

    def draw(times: Sequence[Distribution], types: np.ndarray) -> np.ndarray:
        values = np.empty(len(types))
        for k, time in enumerate(times):
            values[types == k] = time.rvs(int(np.count_nonzero(types == k)), rng)
        return values

    def following(last: int, coin: float) -> int:
        return bisect(cuts[last], coin)

    cuts = np.cumsum(model.transition_probs, axis=1)[:, :-1].tolist()
    server, now, last = Server(), 0.0, int(model.type_shares.argmax())
    while True:
        chain = itertools.accumulate(rng.random(size).tolist(), following, initial=last)
        types = np.fromiter(chain, int, size + 1)
        came = now + np.cumsum(draw(model.interarrival_times, types[:-1]))
        now, last = came[-1], types[-1]
        yield one_line(came, *server.serve(came, draw(model.service_times, types[1:])))


def _fork_join_events(model: ForkJoin) -> float:
    return 1 + model.queues + 2 * sum(model.solo_rates) / model.arrival_rate


@engine(
    ForkJoin,
    when=lambda model: model.arrival_rate > 0,
    events=_fork_join_events,
    cost=0.09,
    arrays=True,
)
def fork_join(model: ForkJoin, rng: np.random.Generator, size: int) -> Iterator[Window]:
    """Run each server on the same forked jobs, and take the last start and the last finish."""
    servers, before = [Server() for _ in model.service_times], 0.0
    for forks, stream in poisson_arrivals([model.arrival_rate], rng, size):
        joins, leaves, started, finished, end = [], [], forks, forks, forks[-1]
        for i, (time, rate) in enumerate(zip(model.service_times, model.solo_rates, strict=True)):
            came: np.ndarray = forks
            parts: np.ndarray | slice = slice(None)  # where the forked jobs are in `came`
            if rate:
                solos = rng.uniform(before, end, rng.poisson(rate * (end - before)))
                order = np.argsort(np.append(forks, solos))
                came, parts = np.append(forks, solos)[order], order < size
            start, left = servers[i].serve(came, time.rvs(len(came), rng))
            started, finished = np.maximum(started, start[parts]), np.maximum(finished, left[parts])
            joins.append(at_queue(i, came))
            leaves.append(at_queue(i, left))
        before = end
        yield Window(end, joined(joins), joined(leaves), stream, started - forks, finished - forks)


@engine(Switch, cost=0.12, arrays=True)
def switch(model: Switch, rng: np.random.Generator, size: int) -> Iterator[Window]:
    """Serve one job in a slot at each output. A job counts until the slot in which it is served."""
    gaps = {i: partial(rng.geometric, p) for i, p in enumerate(model.arrival_probs) if p}
    to_first = np.array(model.routing)[:, 0]
    servers, held = [Server(), Server()], Steps(np.zeros(0), np.zeros(0, np.intp))
    for arrivals in renewal_arrivals(gaps, size):
        # The last slot may get another job from the next block, so it is held until then.
        slots, inputs = joined([held, arrivals])
        end, whole = slots[-1], slots < slots[-1]
        held, slots, inputs = Steps(slots[~whole], inputs[~whole]), slots[whole], inputs[whole]
        order = np.argsort(slots + rng.random(len(slots)) / 2)  # a coin settles a collision
        slots, inputs = slots[order], inputs[order]
        outputs = (rng.random(len(slots)) >= to_first[inputs]).astype(np.intp)
        start = np.empty(len(slots))
        for j, server in enumerate(servers):
            came = slots[outputs == j]
            start[outputs == j], _ = server.serve(came, np.ones_like(came))
        waits = start - slots
        yield Window(end, Steps(slots, outputs), Steps(start, outputs), inputs, waits, waits + 1)
