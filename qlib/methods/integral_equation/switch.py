"""The switch by the integral equations of its walk in the quarter plane."""

from qlib.methods.as_walk import solve_as_walk
from qlib.models import Switch
from qlib.models.quarter_plane import QuarterPlaneWalk


def switch_walk(model: Switch) -> QuarterPlaneWalk:
    """Return the walk whose rates are the switch's probabilities; it has the same steady state."""
    regions = {}
    for name, (m, n) in dict(
        interior=(1, 1), horizontal=(1, 0), vertical=(0, 1), origin=(0, 0)
    ).items():
        steps: dict[tuple[int, int], float] = {}
        for (to_m, to_n), probability in model.transitions((m, n)):
            steps[to_m - m, to_n - n] = steps.get((to_m - m, to_n - n), 0.0) + probability
        regions[name] = steps
    return QuarterPlaneWalk(**regions)


def _obstacle(model: Switch) -> str | None:
    return None if model.collisions.all() else "it needs a queue at both outputs"


solve_as_walk(
    Switch,
    walk=switch_walk,
    obstacle=_obstacle,
    names=["integral_equation"],
    scope="a queue at both outputs",
)
