"""Dynamics with general times, stated once as competing clocks."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from qlib.distributions import Distribution, Exponential, PhaseType
from qlib.models.base import Model, State

#: The time on an arrival's clock, whose speed is the arrival rate.
UNIT = Exponential(rate=1)
_WORK_WITH_PHASES = 3  # measured on networks and shortest queues with Erlang times


class Clock(NamedTuple):
    """Something that is under way, such as a service or the wait for the next arrival.

    A clock draws its time when its name first appears, and keeps what remains for as long as
    the following states list that name. After it rings it starts afresh.

    Attributes
    ----------
    name
        Identifies the clock from state to state. One name always has one distribution.
    time
        The distribution of its duration.
    outcomes
        The states that can follow when it rings, each with its probability.
    speed
        How fast it runs in this state; 0 pauses it.
    copies
        How many independent copies run, as for identical servers. Unless the time is
        exponential, the number may fall only by the copy that rings.
    """

    name: Hashable
    time: Distribution
    outcomes: Sequence[tuple[State, float]]
    speed: float = 1.0
    copies: int = 1


class ClockedModel(Model):
    """A model whose times have general distributions.

    A subclass gives `times` and `clocks`. Simulation runs the clocks as they are. If every time
    is of phase type, `transitions` follows from them: its states are those of `clocks`, with
    the phases of the running clocks added as a last entry.
    """

    @property
    @abstractmethod
    def times(self) -> Iterable[Distribution]:
        """Every distribution that a clock can have."""

    @abstractmethod
    def clocks(self, state: State) -> Iterable[Clock]:
        """Return the clocks that run or are paused in a state."""

    @property
    def empty(self) -> State:
        """The state of `clocks` in which the system starts."""
        return (0,) * self.queues

    def observe(self, state: State) -> State:
        """Return the queue lengths alone; the rest of a state only serves to run the clocks."""
        return self.counts(state)

    @cached_property
    def _forms(self) -> dict[Distribution, PhaseType]:
        return {time: form for time in self.times if (form := time.phase_type()) is not None}

    @cached_property
    def _exit_rates(self) -> dict[Distribution, float]:
        """The rate of each time if all are exponential, and otherwise nothing."""
        rates = {t: float(f.exits[0]) for t, f in self._forms.items() if len(f.initial) == 1}
        return rates if len(rates) == len(self._forms) else {}

    def markov_obstacle(self) -> str | None:
        """Return the reason why the model is not a Markov chain, or ``None`` if it is one."""
        for time in self.times:
            if time not in self._forms:
                return f"{time!r} is not of phase type, so the model is not a Markov chain"
        return None

    @property
    def work_for_a_state(self) -> float:
        """About how many times longer than in a plain chain it takes to list a state's moves."""
        return 1 if self._exit_rates else _WORK_WITH_PHASES

    @property
    def origin(self) -> State:
        """The empty state, with any clock that runs in it in a phase where it can start."""
        return next(self._enter(self.empty, {}))[0]

    def transitions(self, state: State) -> Iterator[tuple[State, float]]:
        """Return the states that can follow ``state``, each with its rate."""
        core, phases = state[:-1], dict(state[-1])
        for name, time, outcomes, speed, copies in self.clocks(core):
            if self._exit_rates:  # no phases to follow
                if rate := speed * copies * self._exit_rates[time]:
                    for target, chance in outcomes:
                        yield (*target, ()), rate * chance
                continue
            running = phases.get(name, (0,) * copies)
            for phase in sorted(set(running)):
                pace = speed * running.count(phase)
                others = list(running)
                others.remove(phase)
                changes, exit_rate = self._phase_moves[time][phase]
                for onward, rate in changes:
                    moved = phases | {name: tuple(sorted([*others, onward]))}
                    yield (*core, tuple(moved.items())), pace * rate
                if rate := pace * exit_rate:
                    for target, chance in outcomes:
                        for entered, share in self._enter(target, phases | {name: others}):
                            yield entered, rate * chance * share

    @cached_property
    def _phase_moves(self) -> dict[Distribution, list[tuple[list[tuple[int, float]], float]]]:
        """For each phase of each time, the next phases with their rates, and the rate of exit."""
        return {
            time: [
                ([(onward, rate) for onward, rate in enumerate(row) if rate > 0], exit_rate)
                for row, exit_rate in zip(form.generator.tolist(), form.exits.tolist(), strict=True)
            ]
            for time, form in self._forms.items()
        }

    @cached_property
    def _first_phases(self) -> dict[Distribution, dict[int, float]]:
        """For each time with several phases, those in which it can start, with their odds."""
        return {
            time: {phase: p for phase, p in enumerate(form.initial.tolist()) if p}
            for time, form in self._forms.items()
            if len(form.initial) > 1
        }

    def _enter(
        self, core: State, kept: dict[Hashable, Sequence[int]]
    ) -> Iterator[tuple[State, float]]:
        """Yield the ways to start the clocks of ``core`` that ``kept`` lacks, with their odds."""
        if not self._first_phases:
            yield (*core, ()), 1.0
            return
        phased = [c for c in self.clocks(core) if c.copies and c.time in self._first_phases]
        choices = []
        for clock in sorted(phased, key=lambda clock: repr(clock.name)):
            odds, old = self._first_phases[clock.time], kept.get(clock.name, ())
            choices.append(
                [
                    ((clock.name, tuple(sorted([*old, *new]))), math.prod(odds[k] for k in new))
                    for new in itertools.product(odds, repeat=fresh_copies(clock, len(old)))
                ]
            )
        for choice in itertools.product(*choices):
            yield (*core, tuple(entry for entry, _ in choice)), math.prod(p for _, p in choice)


def fresh_copies(clock: Clock, running: int) -> int:
    """Return how many copies of a clock must start when ``running`` are already under way."""
    if clock.copies < running:
        raise ValueError(f"the clock {clock.name!r} lost a copy that had not rung")
    return clock.copies - running
