"""What qlib raises and warns about."""

import math
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import TypeVar

Value = TypeVar("Value")
_PACKAGE = str(Path(__file__).parent)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class UnstableError(ValueError):
    """The model has no steady state. The message gives the condition and its value."""


class MethodError(ValueError):
    """A method does not apply to the model, or does not give the quantity asked for."""


class QuantityError(MethodError):
    """The method does not give a quantity. The message names the methods that do."""


class NoSuchQuantity(QuantityError):
    """The quantity does not exist, as when a variance is infinite, so no method can give it."""


class LimitError(MethodError):
    """The work would pass a size limit. The message names the option that raises it."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


class Doubt(str):
    """The message of an accuracy warning, which knows the relative error that it reports."""

    error = math.inf

    @classmethod
    def of(cls, message: str, error: float) -> "Doubt":
        """Return a message with its error; NaN counts as infinite."""
        doubt = cls(message)
        doubt.error = error if error >= 0 else math.inf
        return doubt


@contextmanager
def collect_accuracy() -> Iterator[list[str]]:
    """Gather the accuracy warnings of this thread in a list, for a caller that will show them.

    Unlike ``warnings.catch_warnings``, this is safe when other threads are solving too.
    """
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside qlib."""
    if (collected := _COLLECTED.get()) is not None:
        collected += [] if message in collected else [message]
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def remembered(compute: Callable[..., Value]) -> Callable[..., Value]:
    """Keep a function's answers, and repeat their accuracy warnings whenever they are reused."""
    kept: dict[tuple[Hashable, ...], tuple[Value, list[str]]] = {}

    def recall(*arguments: Hashable) -> Value:
        if arguments not in kept:
            with collect_accuracy() as messages:
                kept[arguments] = compute(*arguments), messages
        value, messages = kept[arguments]
        for message in messages:
            warn_accuracy(message)
        return value

    return recall
