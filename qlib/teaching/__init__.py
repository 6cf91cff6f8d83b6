"""Assignments: the checks that their notebooks use, and ``python -m qlib.teaching``.

Students need only this module. Releasing and grading need the ``teaching`` extra.
"""

from qlib.teaching.checks import by_hand, draws, expect

__all__ = ["by_hand", "draws", "expect"]
