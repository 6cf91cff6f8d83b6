"""Bounds from precedence relations: redirect transitions to better states, or to worse ones."""

from qlib.methods.precedence.relations import (
    PrecedenceCheck,
    check_precedence,
    fewer_jobs,
    more_even,
)
from qlib.methods.precedence.threshold import ThresholdModel

__all__ = ["PrecedenceCheck", "ThresholdModel", "check_precedence", "fewer_jobs", "more_even"]
