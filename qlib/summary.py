"""What a solution shows of itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qlib.table import Table

if TYPE_CHECKING:
    from qlib.solution import Solution


def summary(solution: Solution) -> tuple[str, Table]:
    """Return a title, and a table of the means."""
    title = f"{type(solution.model).__name__} by {solution.method} ({solution.kind})"
    if solution.bounds is not None:
        title += f": mean total from {solution.bounds[0]:.10g} to {solution.bounds[1]:.10g}"
    name, values = solution.headline()
    rows = [{"queue": i, name: v, "error": solution.error[i]} for i, v in enumerate(values)]
    if len(rows) > 12:
        rows[10:-1] = [{"queue": "..."}]
    return title, Table(rows, {"error": ".1e"})
