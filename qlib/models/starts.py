"""The distribution from which a chain starts, given its queue lengths or its whole state."""

from collections import defaultdict
from typing import Any

from qlib import validate
from qlib.errors import LimitError
from qlib.models.base import Model, State, plus
from qlib.models.blocks import StripModel
from qlib.models.clocks import ClockedModel
from qlib.models.markov import MarkovModel
from qlib.models.shorter_queue_polling import ShorterQueuePolling

Start = dict[State, float]


def _arrived(model: ClockedModel, lengths: State, max_states: int) -> Start:
    """Return the states of the clocks once these jobs have come to an empty system, all at once."""
    if len(model.empty) == model.queues:
        return {lengths: 1.0}
    cores = {model.empty: 1.0}
    for i in (i for i, length in enumerate(lengths) for _ in range(length)):
        onward: Start = defaultdict(float)
        for core, chance in cores.items():
            ways = [
                (target, share)
                for clock in model.clocks(core)
                for target, share in clock.outcomes
                if share * clock.speed and model.counts(target) == plus(model.counts(core), i)
            ]
            if not ways:
                raise ValueError(f"start has jobs in queue {i}, which none can join from outside")
            for target, share in ways:
                onward[target] += chance * share / sum(share for _, share in ways)
        if len(cores := onward) > max_states:
            raise LimitError(f"start stands for more than max_states={max_states:,} states")
    return cores


def _with_phases(model: ClockedModel, cores: Start) -> Start:
    """Start every clock afresh, in each of its initial phases."""
    if len(model.origin) == len(model.empty):  # the model's chain keeps no phases
        return cores
    states: Start = defaultdict(float)
    for core, chance in cores.items():
        for state, share in model._enter(core, {}):
            states[state] += chance * float(share)
    return states


def _whole(model: Model, state: State) -> Start:
    """Check a whole state, as far as that can be done without a search."""
    if isinstance(model, StripModel) and not isinstance(model, ClockedModel):
        phases = model.blocks.level(state[0]).local.shape[0]
        state = state[0], validate.integer("the phase in start", state[1], 0, phases - 1)
    if isinstance(model, ShorterQueuePolling) and state[1] and not state[0]:
        raise ValueError("start cannot have the server at an empty queue while jobs wait")
    try:
        hash(state)
        lowest = min(
            (min(model.counts(to)) for to, rate in model.transitions(state) if rate), default=0
        )
    except (TypeError, LookupError) as error:
        raise ValueError(f"start is not a state of this model: {state!r}") from error
    if lowest < 0:
        raise ValueError(f"start is not a state of this model: {state!r}")
    return {state: 1.0}


def starting_states(model: Model, start: Any, max_states: int) -> Start:
    """Return the states at time 0 with their probabilities; see `Model.transient`."""
    queues = model.queues
    if start is None:
        if isinstance(model, ClockedModel):
            return _with_phases(model, {model.empty: 1.0})
        return {model.origin: 1.0}
    entries = validate.items("start", [start] if isinstance(start, int) else start)
    lengths = tuple(validate.integer("each queue length in start", n) for n in entries[:queues])
    state = (*lengths, *entries[queues:])
    if len(state) == queues and isinstance(model, ClockedModel):
        return _with_phases(model, _arrived(model, lengths, max_states))
    if len(state) == queues and not isinstance(model, MarkovModel):
        state += model.origin[queues:]
    if len(state) != len(model.origin):
        lengths_too = "" if isinstance(model, MarkovModel) else f"the {queues} queue lengths, or "
        raise ValueError(
            f"start must be {lengths_too}a whole state such as {model.origin}, not {start!r}"
        )
    return _whole(model, state)
