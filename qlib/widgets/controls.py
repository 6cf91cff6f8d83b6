"""The controls of an explorer. They hold no state: each is a label and a list of values."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Control:
    """A labelled choice among finitely many values.

    Parameters
    ----------
    label
        Plain text shown beside the control.
    values
        The settings, in order. The site holds a picture for every combination of them.
    default
        One of the values; by default the first.
    """

    def __init__(self, label: str, values: Iterable[Any], default: Any = None) -> None:
        if not isinstance(label, str) or not label.strip():
            raise ValueError(f"label must be some text, not {label!r}")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"values must be a list, range or array of settings, not {values!r}")
        self.label, self.values = label, tuple(map(_plain, values))
        self.texts = tuple(f"{v:.10g}" if isinstance(v, float) else str(v) for v in self.values)
        if len(self.values) < 2 or len(set(self.texts)) < len(self.texts):
            raise ValueError(f"values must be two or more different settings, not {self.values}")
        self.default = self.values[0] if default is None else _plain(default)
        if self.default not in self.values:
            raise ValueError(f"default must be one of {self.values}, not {default!r}")
        self.start = self.values.index(self.default)


class Slider(Control):
    """A control that slides over ``values``: ``Slider("load ρ", [0.5, 0.7, 0.9], 0.7)``."""


class Choice(Control):
    """A drop-down list of ``values``: ``Choice("rule", ["gated", "exhaustive"])``."""


def _plain(value: Any) -> Any:
    """Return a Python value, with the rounding dust of ``arange`` and ``linspace`` removed."""
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.14g}") if isinstance(value, float) else value
