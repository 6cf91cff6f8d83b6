"""One look for every figure. Lines differ in dashes as well as in colour."""

from typing import Any

from matplotlib.rcsetup import cycler

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0b62a4", "#c8500a", "#007a5a", "#93469b", "#666666"
MARKERS = "os^Dv"

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(
        color=[BLUE, ORANGE, GREEN, PURPLE, GREY],
        linestyle=["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))],
    ),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "font.size": 10.5,
    "legend.fontsize": 9.5,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.7,
    "lines.markersize": 5,
    "figure.constrained_layout.wspace": 0.06,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
}
