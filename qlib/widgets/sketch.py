"""The parts of a picture of a queueing system: waiting lines, servers and arrows."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from qlib.widgets.style import BLUE, GREY


def canvas(figure: Figure, width: float = 12, height: float = 4) -> Axes:
    """Return bare axes that span ``0..width`` and ``0..height`` with equal units."""
    ax = figure.subplots()
    ax.set(xlim=(0, width), ylim=(0, height), aspect="equal")
    ax.set_axis_off()
    return ax


def queue(ax: Axes, x: float, y: float, jobs: int, label: str = "", color: str = BLUE) -> None:
    """Draw a waiting line from ``x`` to ``x + 2`` at height ``y``, holding up to five jobs."""
    ax.plot([x, x + 2, x + 2, x], [y + 0.4, y + 0.4, y - 0.4, y - 0.4], "-", color=GREY)
    for k in range(min(jobs, 5)):
        ax.add_patch(Rectangle((x + 1.65 - 0.38 * k, y - 0.3), 0.28, 0.6, color=color))
    ax.text(x + 1, y + 0.52, label, ha="center", va="bottom")


def server(ax: Axes, x: float, y: float, label: str = "") -> None:
    """Draw a server of radius 0.45 around ``(x, y)``."""
    ax.add_patch(Circle((x, y), 0.45, facecolor="white", edgecolor=GREY, linewidth=1.7, zorder=3))
    ax.text(x, y, label, ha="center", va="center", zorder=4)


def arrow(
    ax: Axes,
    start: tuple[float, float],
    end: tuple[float, float],
    label: str = "",
    along: float = 0.5,
) -> None:
    """Draw an arrow, with its label a fraction ``along`` of the way."""
    ax.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black"})
    x, y = (a + along * (b - a) for a, b in zip(start, end, strict=True))
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    if start[1] == end[1]:
        ax.text(x, y + 0.12, label, ha="center", va="bottom")
    elif label:
        ax.text(x, y, label, ha="center", va="center", bbox=box)
