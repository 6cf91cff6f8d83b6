"""What an explorer keeps between pictures must never show in them."""

import io
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib.figure import Figure

from qlib.widgets import Explorer, Slider, explorer
from qlib.widgets.frame import DPI
from qlib.widgets.style import STYLE


def draw(figure, n):
    ax = figure.subplots()
    ax.semilogy([1, 10**n], label=f"$x^{n}$")
    ax.legend()


def test_a_picture_has_the_pixels_of_savefig_whatever_came_before():
    image = Explorer(draw, n=Slider("n", [1, 3])).frame(n=3).image
    with matplotlib.rc_context(STYLE):
        draw(figure := Figure((7.2, 3.4), layout="constrained"), 3)
        figure.savefig(expected := io.BytesIO(), dpi=DPI, pil_kwargs={"compress_level": 2})
    assert image == expected.getvalue()


@pytest.mark.parametrize("in_jupyter", [True, False])
def test_a_picture_is_reused_only_until_a_cell_runs(in_jupyter, monkeypatch):
    shell, drawn = SimpleNamespace(execution_count=1), []
    monkeypatch.setattr(explorer, "get_ipython", lambda: shell if in_jupyter else None)
    live = Explorer(lambda figure, n: drawn.append(n) or f"at {n}", n=Slider("n", [0, 1, 2]))
    slider, picture, _ = live.widget.children
    for slider.index in (1, 2, 1):
        assert f"at {slider.index}" in picture.value
    shell.execution_count += 1
    slider.index = 2
    assert drawn == ([0, 1, 2, 2] if in_jupyter else [0, 1, 2, 1, 2])
