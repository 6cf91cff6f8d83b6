"""A single sample path, kept whole for plotting."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib import validate
from qlib.methods.simulation.walkers import JumpWalker, walker_for
from qlib.models.base import Model, State


@dataclass(frozen=True)
class SamplePath:
    """The successive states of one run.

    Attributes
    ----------
    times
        When each state was entered, starting with 0.
    states
        The states.
    counts
        A row of queue lengths for each state.
    """

    times: np.ndarray
    states: list[State]
    counts: np.ndarray


def sample_path(model: Model, events: int = 1000, seed: Any = None) -> SamplePath:
    """Simulate a model from its starting state; it need not be stable.

    Parameters
    ----------
    model
        Any model.
    events
        How many changes of state to follow. The path is shorter if it stops for good.
    seed
        Makes the run repeatable: a whole number or a NumPy generator.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a qlib model such as Switch(...), not {model!r}")
    walker = walker_for(model, seed)
    path, stays = walker.advance(validate.integer("events", events, 1) + 1)
    stays = stays[:-1][np.isfinite(stays[:-1])]
    if isinstance(walker, JumpWalker):  # it reports mean times
        slots = model.discrete_time
        draw = walker.rng.geometric if slots else walker.rng.exponential
        stays = np.asarray(draw(np.minimum(1 / stays, 1) if slots else stays))
    states = [walker.chain.states[number] for number in path[: len(stays) + 1].tolist()]
    counts = np.array([model.counts(state) for state in states])
    return SamplePath(np.concatenate([[0], np.cumsum(stays)]), states, counts)
