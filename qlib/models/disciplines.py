"""How many jobs the server of a polling system takes on one visit."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from qlib import validate

__all__ = ["Binomial", "BranchingRule"]


@dataclass(frozen=True)
class BranchingRule:
    """A discipline that decides on each job separately, by its generation.

    The jobs that the server finds are generation 0. A job that joins the queue during the
    service of one of generation ``g`` is of generation ``g + 1``.

    Parameters
    ----------
    chances
        For each generation, the probability that a job is served on this visit. The last entry
        holds for all later generations. Gated service is ``[1, 0]``, exhaustive service is
        ``[1]``, and ``[1, 1, 0]`` opens the gate twice.

    References
    ----------
    Adan, Boxma and Resing (2001), section 3.2, Property 1.
    """

    chances: tuple[float, ...]

    def __post_init__(self) -> None:
        chances = validate.numbers("chances", self.chances, high=1)
        if chances[0] == 0:
            raise ValueError("chances[0] must be above 0, or the queue is never served")
        if 0 in chances:
            chances = chances[: chances.index(0) + 1]
        while len(chances) > 1 and chances[-1] == chances[-2]:
            chances = chances[:-1]
        self.__dict__["chances"] = chances


class Binomial(BranchingRule):
    """Each job that the server finds is served on this visit with probability ``p``.

    Parameters
    ----------
    p
        Above 0 and at most 1.
    exhaustive
        Whether a chosen job brings the whole busy period that it starts. By default all
        newcomers wait for a later visit.
    """

    def __init__(self, p: float, *, exhaustive: bool = False) -> None:
        p = validate.number("p", p, high=1, positive=True)
        super().__init__((p, float(validate.flag("exhaustive", exhaustive))))


#: ``rule(z, serve)`` is the generating function of what replaces one job; see `Polling`.
Replacement = Callable[[Any, Callable[[Any], Any]], Any]
Discipline = str | int | BranchingRule | Replacement

NAMED = {"exhaustive": BranchingRule((1,)), "gated": BranchingRule((1, 0))}


def as_discipline(name: str, value: Any) -> Discipline:
    """Return the argument called ``name`` as a discipline, or say what it should be."""
    if isinstance(value, str) and value in NAMED:
        return str(value)
    if isinstance(value, BranchingRule):
        return value
    if isinstance(value, Real):
        return validate.integer(name, value, 1)
    raise (ValueError if isinstance(value, str) else TypeError)(
        f"{name} must be 'exhaustive', 'gated', a whole number (the most services on one visit), "
        f"Binomial(p), a BranchingRule or a function rule(z, serve), not {value!r}"
    )
