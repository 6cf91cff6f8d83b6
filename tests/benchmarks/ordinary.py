"""Ordinary models, each with answers from outside qlib: long runs of another simulator."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import qlib
from qlib import Deterministic, Empirical, Erlang, Exponential

UNIT, CONSTANT = Exponential(mean=1), Deterministic(1)


class Question(NamedTuple):
    """A stream's mean sojourn time, and the 99th percentiles of its sojourn time and its wait."""

    name: str
    build: object
    stream: int
    expected: tuple

    def ask(self):
        """Build the model, solve it with no arguments, and return the solution and the answers."""
        s, i = self.build().solve(), self.stream
        times = [s.sojourn_time, s.waiting_time][: len(self.expected) - 1]
        return s, np.array([s.mean_sojourn_time()[i], *(time(i).ppf(0.99) for time in times)])


def lognormal():
    """Return a new one each time, with mean 1, so that nothing is remembered between questions."""
    return stats.lognorm(0.8, scale=np.exp(-0.32))


def shortest(rate, rates, **more):
    return qlib.ShortestQueue(arrival_rate=rate, service_rates=rates, **more)


def fork_join(times):
    return qlib.ForkJoin(arrival_rate=0.7, service_times=times)


def desks(rate, time, servers):
    return qlib.MultiServer(arrival_rate=rate, service_time=time, servers=servers)


def priority(rates, times, servers):
    return qlib.Priority(
        arrival_rates=rates, service_times=times, servers=servers, preemptive=False
    )


def polling(queues, rate, time, move, rule):
    return qlib.Polling(
        arrival_rates=[rate] * queues,
        service_times=time,
        switchover_times=Deterministic(move),
        disciplines=rule,
    )


def tandem(time):
    arrivals, routing = [Exponential(rate=0.7), None], [[0, 1], [0, 0]]
    return qlib.TwoStationNetwork(interarrival_times=arrivals, service_times=time, routing=routing)


QUESTIONS = []


def question(name, build, *expected, stream=0):
    QUESTIONS.append(Question(name, build, stream, expected))


question("3 shortest queues", lambda: shortest(2.4, [1] * 3), 2.282, 9.866, 8.502)
question("3 unequal shortest queues", lambda: shortest(4.8, [1, 2, 3]), 1.259, 7.149, 5.903)
question("10 shortest queues", lambda: shortest(9, [1] * 10), 1.91, 7.878, 6.307)
question("50 shortest queues", lambda: shortest(45, [1] * 50), 1.173, 5.255, 2.864)
question(
    "4 shortest queues, lognormal",
    lambda: qlib.ShortestQueue(arrival_rate=3.2, service_times=[lognormal()] * 4),
    *(1.871, 8.424, 6.808),
)
question("100 queues, 2 choices", lambda: shortest(80, [1] * 100, choices=2), 1.958, 7.419, 5.711)
question("Fork-join, 2 servers", lambda: fork_join([UNIT] * 2), 4.713, 17.62)
question("Fork-join, 3 servers", lambda: fork_join([UNIT] * 3), 5.572, 18.91)
question("Fork-join, 20 servers", lambda: fork_join([UNIT] * 20), 9.78, 24.77)
question("Fork-join, lognormal", lambda: fork_join([lognormal()] * 2), 4.535, 18.27)
question("M/D/1", lambda: desks(0.8, CONSTANT, 1), 3.004, 11.39, 10.39)
question("M/G/1, lognormal", lambda: desks(0.7, lognormal(), 1), 3.21, 15.65, 14.44)
question(
    "M/G/1, five samples",
    lambda: desks(0.7, Empirical([0.2, 0.2, 0.5, 0.9, 3.2]), 1),
    *(3.661, 16.74, 15.54),
)
question("M/D/10", lambda: desks(8, CONSTANT, 10), 1.11, 1.918, 0.9179)
question("M/G/10, lognormal", lambda: desks(8, lognormal(), 10), 1.188, 4.971, 1.754)
question("M/E₄/25", lambda: desks(20, Erlang(4, mean=1), 25), 1.029, 2.554, 0.4027)
question(
    "Priority, lognormal",
    lambda: priority([0.2, 0.2, 0.3], lognormal(), 1),
    *(4.683, 29.06, 28.0),
    stream=2,
)
question(
    "Priority, 3 servers, lognormal",
    lambda: priority([1, 1.2], lognormal(), 3),
    *(1.955, 9.676, 8.235),
    stream=1,
)
question(
    "Priority, 10 servers, 3 rates",
    lambda: priority([2.5] * 3, [Exponential(mean=m) for m in (0.5, 1, 1.5)], 10),
    *(1.726, 7.359, 2.84),
    stream=2,
)
question("Polling, 3 queues, 1-limited", lambda: polling(3, 0.2, UNIT, 0.2, 1), 4.424, 21.59, 20.47)
question(
    "Polling, 8 queues, 1-limited", lambda: polling(8, 0.07, CONSTANT, 0.1, 1), 2.844, 10.7, 9.699
)
question(
    "Polling, 10 queues, gated, lognormal",
    lambda: polling(10, 0.07, lognormal(), 0.1, "gated"),
    *(5.001, 22.82, 21.7),
)
question(
    "Longest of 3 queues",
    lambda: qlib.LongestQueue(arrival_rates=[0.25] * 3, service_times=UNIT, preemptive=False),
    *(3.994, 20.75, 19.64),
)
question(
    "GPS, 3 queues",
    lambda: qlib.GPS(arrival_rates=[0.25] * 3, service_times=UNIT, weights=[1, 2, 3]),
    *(6.084, 36.55),
)
question(
    "GPS, constant sizes",
    lambda: qlib.GPS(arrival_rates=[0.35] * 2, service_times=CONSTANT, weights=[1, 2]),
    *(2.892, 11.62),
)
question("Tandem", lambda: tandem(UNIT), 6.664, 22.12)
question("Tandem, Erlang", lambda: tandem(Erlang(4, mean=1)), 4.336, 12.88)
