"""When a bare ``solve()`` of a polling model takes the power series, and not the iteration."""

from qlib.methods.power_series.solver import power_series
from qlib.models.polling import Polling
from qlib.registry import method


def _grid_fits(model: Polling) -> str | None:
    """Leave the model to the iteration if its grid, which grows with the load, will do."""
    longest = 22 / max(1 - model.utilisation, 1e-6)
    if model.queues < 4 and longest**model.queues < 1e6:
        return model.markov_obstacle() or "iteration comes first"
    return model.markov_obstacle()


method(
    "power_series",
    Polling,
    rank=49,
    obstacle=_grid_fits,
    scope="heavy traffic or many queues, ahead of iteration",
)(power_series)
