"""What all models share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np

from qlib import registry
from qlib.laws import NotGiven
from qlib.solution import Solution

State = tuple[Any, ...]


def plus(state: State, place: int, change: int = 1) -> State:
    """Return the state with one of its counts changed."""
    return (*state[:place], state[place] + change, *state[place + 1 :])


class Model(ABC):
    """The base of all models: an immutable set of parameters, and the dynamics they define.

    A subclass is a frozen dataclass that gives `queues`, `load` and `transitions`. Truncation
    and simulation then work on it.

    Attributes
    ----------
    relations : dict
        The members of `Solution` that the model derives itself, each with the member it needs
        from the method. The member ``x`` is derived by the model's ``_x(solution)``.
    discrete_time : bool
        Whether time passes in slots, and `transitions` gives probabilities.
    arbitrary_rates : bool
        Whether the rates may change in any way far from the start, so that `load` does not rule
        out a second mode. Truncation and the power series then look far out.
    """

    relations: ClassVar[dict[str, str]] = {"mean_sojourn_time": "mean"}
    discrete_time: ClassVar[bool] = False
    arbitrary_rates: ClassVar[bool] = False

    def _set(self, **fields: Any) -> None:
        """Store the validated form of fields, from ``__post_init__``."""
        self.__dict__.update(fields)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @property
    @abstractmethod
    def queues(self) -> int:
        """The number of queues."""

    @property
    @abstractmethod
    def load(self) -> float:
        """The offered work as a fraction of the capacity, at the busiest resource."""

    @property
    def stream_rates(self) -> tuple[float, ...] | None:
        """The rate of each arrival stream, or ``None`` if the model does not know its streams."""
        return None

    @property
    def streams(self) -> int:
        """The number of arrival streams."""
        return len(self.stream_rates) if self.stream_rates else self.queues

    def instability(self) -> str | None:
        """Return the stability condition that fails, with its value, or ``None``."""
        return None if self.load < 1 else f"the load must be below 1, and it is {self.load:.12g}"

    @property
    def stable(self) -> bool:
        """Whether the model has a steady state."""
        return self.instability() is None

    @property
    def origin(self) -> State:
        """The state in which the system starts. A state begins with the queue lengths."""
        return (0,) * self.queues

    @abstractmethod
    def transitions(self, state: State) -> Iterable[tuple[State, float]]:
        """Return the states that can follow ``state``, each with its rate.

        A model in discrete time gives probabilities, which define the same steady state.
        """

    def counts(self, state: State) -> tuple[int, ...]:
        """Return the queue lengths in a state."""
        return state[: self.queues]

    def observe(self, state: State) -> State:
        """Return what a function given to `Solution.expect` sees of a state: here, all of it."""
        return state

    def markov_obstacle(self) -> str | None:
        """Return the reason why the model is not a Markov chain, or ``None`` if it is one."""
        return None

    @property
    def methods(self) -> list[str]:
        """The names of the methods that apply to these parameters, best first."""
        return list(registry.applicable(self))

    def methods_giving(self, quantity: str) -> list[str]:
        """Return the methods whose solutions have the member ``quantity``, such as ``"pmf"``."""
        sources = {quantity, self.relations.get(quantity)}
        return [name for name, found in registry.applicable(self).items() if found.gives & sources]

    def solve(self, method: str | None = None, **options: Any) -> Solution:
        """Find the steady state.

        Parameters
        ----------
        method
            One of `methods`; by default the first.
        **options
            The method's own options. Most have ``tol``, the error allowed relative to the means.

        Returns
        -------
        Solution

        Raises
        ------
        UnstableError
            If there is no steady state.
        MethodError
            If the method does not apply.

        Warns
        -----
        AccuracyWarning
            If ``tol`` was not reached.
        """
        return registry.solve(self, method, options)

    def _mean_sojourn_time(self, solution: Solution) -> np.ndarray:
        """Apply Little's law, to one stream for all queues or to one stream for each."""
        rates = self.stream_rates
        if rates is None:
            raise NotGiven("the model's arrival rates are not known")
        present = solution.mean().sum(keepdims=True) if len(rates) == 1 else solution.mean()
        return present / np.where(np.greater(rates, 0), rates, np.nan)

    def _mean_waiting_time(self, solution: Solution) -> np.ndarray:
        raise NotGiven

    def _mean_workload(self, solution: Solution) -> np.ndarray:
        raise NotGiven

    def _waiting_time(self, solution: Solution, i: int) -> Any:
        raise NotGiven

    def _sojourn_time(self, solution: Solution, i: int) -> Any:
        raise NotGiven

    def _expect(self, solution: Solution, function: Callable[[State], float]) -> float:
        raise NotGiven
