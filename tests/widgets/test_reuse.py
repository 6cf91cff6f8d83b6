"""What an explorer keeps between pictures must never show in them."""

import io
import math
from functools import partial
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from qlib.widgets import Explorer, Slider, live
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


def test_a_layout_is_reused_only_if_it_fits(monkeypatch):
    def lettered(figure, height, label):
        ax = figure.subplots()
        ax.plot([0, height])
        ax.set(ylim=(0, 1 if height < 1 else height), ylabel=label)

    def explorer():
        heights, labels = Slider("height", [0.3, 0.6, 5e4]), Slider("label", ["one", "two\nlines"])
        return Explorer(lettered, height=heights, label=labels)

    settings = [{"height": 0.6}, {"height": 5e4}, {"label": "two\nlines"}]
    expected, used, runs = [explorer().frame(**s).image for s in settings[1:]], explorer(), []
    expected.insert(0, Explorer(partial(lettered, height=0.6, label="one")).frame().image)
    execute = ConstrainedLayoutEngine.execute
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *a: runs.append(execute(*a)))
    assert [used.frame(**s).image for s in settings] == expected
    assert len(runs) == 2


class IdleKernel:
    """Stands for the shell, its kernel and its loop, and runs what is due when told to."""

    def __init__(self):
        self.execution_count, self.kernel, self.io_loop, self.due = 1, self, self, []

    def add_callback(self, *call):
        self.due.append(call)

    def call_later(self, delay, *call):
        self.due.append(call)

    def idle(self):
        while self.due:
            function, *arguments = self.due.pop(0)
            function(*arguments)


@pytest.fixture
def ahead(monkeypatch):
    """A kernel, an explorer with a slider from 0 to 5 that starts at 1, and the values drawn."""
    kernel, drawn = IdleKernel(), []
    monkeypatch.setattr(live, "get_ipython", lambda: kernel)
    monkeypatch.setattr(live, "_QUICK", math.inf)

    def draw(figure, n):
        drawn.append(n)
        return f"at {1 / (5 - n):.2f}"

    return kernel, Explorer(draw, n=Slider("n", range(6), 1)), drawn


def test_an_idle_kernel_draws_the_next_values_and_keeps_a_failure_for_later(ahead):
    kernel, explorer, drawn = ahead
    slider, picture, _ = explorer.widget.children
    slider.index = 2
    kernel.idle()
    assert drawn == [1, 2, 3, 1, 4, 0, 5] and "at 0.33" in picture.value
    slider.index = 4
    assert len(drawn) == 7 and "at 1.00" in picture.value
    slider.index = 5
    assert "ZeroDivisionError" in picture.value


@pytest.mark.parametrize("reason", ["cell", "slow", "switched off"])
def test_nothing_is_drawn_ahead_when_it_would_be_in_the_way(reason, ahead, monkeypatch):
    kernel, explorer, drawn = ahead
    explorer.draws_ahead = reason != "switched off"
    if reason == "slow":
        monkeypatch.setattr(live, "_QUICK", 0)
    explorer.widget.children[0].index = 2
    kernel.execution_count += reason == "cell"
    kernel.idle()
    assert drawn == [1, 2]


@pytest.mark.parametrize("in_jupyter", [True, False])
def test_a_picture_is_reused_only_until_a_cell_runs(in_jupyter, monkeypatch):
    shell, drawn = SimpleNamespace(execution_count=1), []
    monkeypatch.setattr(live, "get_ipython", lambda: shell if in_jupyter else None)
    explorer = Explorer(lambda figure, n: drawn.append(n) or f"at {n}", n=Slider("n", [0, 1, 2]))
    slider, picture, _ = explorer.widget.children
    for slider.index in (1, 2, 1):
        assert f"at {slider.index}" in picture.value
    shell.execution_count += 1
    slider.index = 2
    assert drawn == ([0, 1, 2, 2] if in_jupyter else [0, 1, 2, 1, 2])
