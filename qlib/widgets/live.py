"""An explorer as Jupyter shows it: ipywidgets, with pictures drawn while the kernel is idle."""

from __future__ import annotations

import signal
import threading
import time
from typing import TYPE_CHECKING, Any

import ipywidgets
from IPython.core.getipython import get_ipython

from qlib.widgets.controls import Control, Slider
from qlib.widgets.frame import Frame, caption_html, picture_html

if TYPE_CHECKING:
    from qlib.widgets.explorer import Explorer

_KEPT = 64  # pictures
_AHEAD = 12  # settings drawn in advance after a move
_QUICK = 1.0  # seconds; a slower picture ends the drawing in advance, which keeps cells waiting
_PAUSE = 0.02  # seconds between two of those pictures, in which the kernel reads its messages

#: For each control, the place of its value.
Places = tuple[int, ...]


class LiveView:
    """The controls of an explorer, and the picture that follows them.

    Attributes
    ----------
    box : ipywidgets.VBox
        The controls in order, then the picture, then the caption.
    """

    def __init__(self, explorer: Explorer, first: Frame) -> None:
        self._explorer = explorer
        self._inputs = [_input(control) for control in explorer.controls.values()]
        self._picture = ipywidgets.HTML(self._html(first))
        self._kept: dict[tuple[Places, object], tuple[str, float]] = {}
        self._busy = threading.RLock()
        self._plan: list[Places] = []
        for widget in self._inputs:
            widget.observe(self._moved, "index")
        caption = ipywidgets.HTML(caption_html(explorer.caption))
        self.box = ipywidgets.VBox([*self._inputs, self._picture, caption])
        self.box.add_class("qlib-explorer")

    def _html(self, frame: Frame) -> str:
        return picture_html(frame.address, self._explorer.alt, frame.note, self._explorer.size)

    def _drawn(self, places: Places, cells_run: object) -> tuple[str, float]:
        """Return a picture and its cost. It is kept until a cell runs, which may change it."""
        if found := self._kept.get(key := (places, cells_run)):
            return found
        with self._busy:
            if key not in self._kept:  # another thread may just have finished it
                chosen = zip(self._explorer.controls.items(), places, strict=True)
                start = time.monotonic()
                frame = self._explorer.frame(**{name: c.values[i] for (name, c), i in chosen})
                self._kept = dict(list(self._kept.items())[1 - _KEPT :])
                self._kept[key] = self._html(frame), time.monotonic() - start
            return self._kept[key]

    def _moved(self, change: Any) -> None:
        places, cells_run = tuple(widget.index for widget in self._inputs), _cells_run()
        self._plan = plan = []
        try:
            self._picture.value, cost = self._drawn(places, cells_run)
        except Exception as error:  # ipywidgets would only log it, and keep a stale picture
            note = f"The drawing failed with {type(error).__name__}: {error}"
            self._picture.value = self._html(Frame(None, note))
            return
        loop = getattr(getattr(get_ipython(), "kernel", None), "io_loop", None)
        if self._explorer.draws_ahead and cost < _QUICK and loop:
            k = self._inputs.index(change.owner)
            aim = change.new + (0.4 if change.new > change.old else -0.4)
            nearest = sorted(range(len(change.owner.options)), key=lambda i: abs(i - aim))
            plan += [(*places[:k], i, *places[k + 1 :]) for i in nearest[1 : 1 + _AHEAD]]
            self._later(loop, plan, cells_run)

    def _later(self, loop: Any, plan: list[Places], cells_run: object) -> None:
        # A move may arrive on another thread. The kernel's own loop never runs beside a cell.
        loop.add_callback(loop.call_later, _PAUSE, self._draw_ahead, loop, plan, cells_run)

    def _draw_ahead(self, loop: Any, plan: list[Places], cells_run: object) -> None:
        """Draw the next picture of the plan, unless a control has moved or a cell has run since."""
        if not plan or plan is not self._plan or cells_run != _cells_run():
            return
        # An idle kernel ignores interrupts, and a drawing may be unexpectedly slow.
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            _, cost = self._drawn(plan.pop(0), cells_run)
        except (Exception, KeyboardInterrupt):  # the reader sees a failure on choosing the setting
            return
        finally:
            signal.signal(signal.SIGINT, handler)
        if cost < _QUICK:
            self._later(loop, plan, cells_run)


def _cells_run() -> object:
    return getattr(get_ipython(), "execution_count", object())


def _input(control: Control) -> Any:
    shared = {
        "options": control.texts,
        "index": control.start,
        "description": control.label,
        "style": {"description_width": "12em"},
        "layout": {"width": "100%", "max_width": "520px", "margin": "2px 0"},
    }
    if isinstance(control, Slider):
        return ipywidgets.SelectionSlider(**shared)
    return ipywidgets.Dropdown(**shared)
