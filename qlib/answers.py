"""A bare ``solve()``: a solution that takes each quantity from the best method for it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

from qlib import registry, validate
from qlib.attempts import DIGITS, Attempt, Attempts
from qlib.errors import MethodError, QuantityError, collect_accuracy, warn_accuracy
from qlib.solution import Solution
from qlib.table import Table

if TYPE_CHECKING:
    from qlib.models.base import Model

_SHARED_OPTIONS = {"tol", "seed", "progress"}  # they do not point to one method
_LOOSE = 1e-4  # the second tol tried, for a quantity that does not reach the first


class _Reply(NamedTuple):
    """A quantity, the solution that gave it, and the warnings that go with it."""

    solution: Solution
    value: Any
    notes: list[str]


class Answers(Solution):
    """What a bare ``solve()`` returns: every quantity that any method can give.

    Its ``method``, ``kind``, ``error`` and ``details`` are those of the method that gave the
    means. A quantity which that method lacks is computed by the next one that has it, when it is
    first asked for. `sources` tells which that was.
    """

    def __init__(self, attempts: Attempts, first: Attempt) -> None:
        self._attempts, self._first, self._lead = attempts, first, first.labelled()
        vars(self).update(vars(self._lead))
        self._sources, self._leads = {"mean": self._lead}, {"mean": True}

    @property
    def sources(self) -> Table:
        """The ``method``, ``kind`` and ``error`` behind each ``quantity`` asked for so far.

        The error is that of `Solution.relative_error`.
        """
        rows = [
            {"quantity": name, "method": s.method, "kind": s.kind, "error": s.relative_error(name)}
            for name, s in self._sources.items()
        ]
        return Table(rows, {"error": ".1e"})

    def relative_error(self, quantity: str = "mean") -> float:
        """Return the relative error of the method that last gave a quantity; see `sources`."""
        return self._sources.get(quantity, self._lead).relative_error(quantity)

    def _get(self, quantity: str, *args: Any) -> Any:
        """Ask one method after another, until one gives the quantity well enough."""
        best: _Reply | None = None
        refusal: MethodError | None = None
        asked: list[Solution] = []
        for attempt in self._candidates(quantity):
            if attempt.solution in asked:
                continue
            asked.append(attempt.solution)
            try:
                reply = self._ask(attempt, quantity, args)
                # A method that was cut short and warns has run out of room. Ask it for less.
                if reply.notes and attempt.cut_short:
                    best = best or reply
                    reply = self._ask(self._attempts.loosened(attempt, _LOOSE), quantity, args)
            except MethodError as error:
                refusal = refusal or error
                continue
            if not (reply.notes and attempt.cut_short):
                best = reply
                break
        if best is None:
            reason = f"no method gives {quantity}() here. The best one says: {refusal}"
            raise (type(refusal) if refusal else QuantityError)(reason)
        self._sources[quantity] = best.solution
        for note in best.notes:
            warn_accuracy(note)
        return best.value

    def _candidates(self, quantity: str) -> Iterator[Attempt]:
        """Return the attempts that may give a quantity, best first; each is made when reached."""
        others = self._attempts.giving(quantity)
        if quantity not in self._leads:
            self._leads[quantity] = self.method in self.model.methods_giving(quantity)
        # A method that is not listed for a quantity may still give a part of it.
        order = ([self._first], others) if self._leads[quantity] else (others, [self._first])
        return itertools.chain(*order)

    def _ask(self, attempt: Attempt, quantity: str, args: tuple[Any, ...]) -> _Reply:
        solution = attempt.labelled()
        with collect_accuracy() as notes:
            value = solution._get(quantity, *args)
        # The first attempt warned when the model was solved. Another need only be accurate enough.
        warned = attempt.solution is self._first.solution or attempt.error <= DIGITS
        return _Reply(solution, value, notes if warned else attempt.doubts + notes)

    def _borrowed(self) -> list[str]:
        """Return a line for each quantity that came from another method than the means did."""
        line = "{quantity}: by {method} ({kind}), with a relative error of {error:.1e}"
        lead = self.method, self.kind
        return [line.format(**row) for row in self.sources if (row["method"], row["kind"]) != lead]

    def __repr__(self) -> str:
        return "\n".join([repr(self._lead), *self._borrowed()])

    def _repr_html_(self) -> str:
        return self._lead._repr_html_() + "".join(f"<p>{escape(x)}</p>" for x in self._borrowed())


def answer(model: Model, options: dict[str, Any]) -> Answers:
    """Find the means by the best method that is quick, and keep the others in reserve."""
    registry.require_stable(model)
    if "tol" in options:
        options = options | {"tol": validate.number("tol", options["tol"], high=1, positive=True)}
    attempts = Attempts(model, {name: options[name] for name in _SHARED_OPTIONS & options.keys()})
    if options.keys() - _SHARED_OPTIONS:
        first = attempts.with_options(options)
    else:
        first = next(attempts.giving("mean"), None) or attempts.give_up()
    for doubt in [*attempts.failed_checks(first), *first.doubts]:
        warn_accuracy(doubt)
    return Answers(attempts, first)
