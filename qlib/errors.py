"""What qlib raises and warns about."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class UnstableError(ValueError):
    """The model has no steady state. The message gives the condition and its value."""


class MethodError(ValueError):
    """A method does not apply to the model, or does not give the quantity asked for."""


class QuantityError(MethodError):
    """The method does not give a quantity. The message names the methods that do."""


class LimitError(MethodError):
    """The work would pass a size limit. The message names the option that raises it."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside qlib."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
