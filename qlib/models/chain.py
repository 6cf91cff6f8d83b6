"""The states of a model, numbered as they are met."""

from qlib.models.base import Model, State


class Chain:
    """A lazily explored Markov chain.

    Attributes
    ----------
    states : list
        The states met so far; a state's number is its place here. The start is number 0.
    """

    def __init__(self, model: Model, start: State | None = None) -> None:
        self.model = model
        self.states: list[State] = []
        self._numbers: dict[State, int] = {}
        self.number(model.origin if start is None else start)

    def number(self, state: State) -> int:
        """Return the number of a state, giving it one if it is new."""
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    def moves(self, number: int) -> dict[int, float]:
        """Return the total rate to each other state that can follow the state ``number``."""
        source = self.states[number]
        rates: dict[int, float] = {}
        for state, rate in self.model.transitions(source):
            if rate > 0 and state != source:
                target = self.number(state)
                rates[target] = rates.get(target, 0.0) + rate
        return rates
