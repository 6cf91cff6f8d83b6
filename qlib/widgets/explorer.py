"""A drawing function with controls, which works with a kernel and without one."""

import inspect
import os
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import ipywidgets
import matplotlib
from IPython.core.getipython import get_ipython
from matplotlib.figure import Figure

from qlib.errors import AccuracyWarning, UnstableError
from qlib.widgets import static
from qlib.widgets.controls import Control, Slider
from qlib.widgets.frame import Frame, caption_html, encode, picture_html
from qlib.widgets.style import STYLE


class Explorer:
    """A figure that is redrawn as its controls move.

    In Jupyter it shows as ipywidgets. While the book is being built, it draws every setting
    and shows as plain HTML whose controls switch between those pictures.

    Parameters
    ----------
    draw
        Called as ``draw(figure, **settings)`` with an empty matplotlib figure. It may return a
        sentence to show under the picture. An `UnstableError` or an `AccuracyWarning` from it
        is shown there too. Recent pictures are reused until the next cell is run.
    caption
        Plain text that says what to look at.
    alt
        Describes the picture to a reader who cannot see it; by default the caption.
    size
        Width and height in inches.
    **controls
        A `Slider` or `Choice` for each setting.

    Examples
    --------
    >>> def draw(figure, load):
    ...     figure.subplots().plot([(1 - load) * load**n for n in range(20)])
    >>> Explorer(draw, caption="The M/M/1 queue.", load=Slider("load", [0.5, 0.7, 0.9]))
    Explorer(draw, load=0.5)
    """

    def __init__(
        self,
        draw: Callable[..., str | None],
        /,
        *,
        caption: str = "",
        alt: str = "",
        size: tuple[float, float] = (7.2, 3.4),
        **controls: Control,
    ) -> None:
        for name, control in controls.items():
            if not isinstance(control, Control):
                raise TypeError(f"{name} must be a Slider or a Choice, not {control!r}")
        try:
            inspect.signature(draw).bind(None, **controls)
        except TypeError as mismatch:
            raise TypeError(f"draw must take a figure and each control: {mismatch}") from None
        self.draw, self.controls, self.size = draw, controls, size
        self.caption, self.alt = caption, alt or caption
        self.defaults = {name: control.default for name, control in controls.items()}
        # Draw now: Jupyter would not count an error during display as a failure of the cell.
        folder = os.environ.get(static.FOLDER_VARIABLE)
        self._page = static.page(self, Path(folder)) if folder else None
        self._first = None if folder else self.frame()

    def frame(self, format: str = "png", /, **settings: Any) -> Frame:
        """Draw the picture at the given settings, with the defaults for the others."""
        with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            figure = Figure(self.size, layout="constrained")
            try:
                said = self.draw(figure, **self.defaults | settings)
                image = encode(figure, format)
            except UnstableError as unstable:
                return Frame(None, f"{str(unstable)[:1].upper()}{str(unstable)[1:]}.")
        notes = [said] if isinstance(said, str) else []
        for warning in caught:
            if issubclass(warning.category, AccuracyWarning):
                notes.append(f"Warning: {str(warning.message).rstrip('.')}.")
            else:
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
        return Frame(figure, " ".join(dict.fromkeys(notes)), image, format)

    def _html(self, frame: Frame) -> str:
        return picture_html(frame.address, self.alt, frame.note, self.size)

    @cached_property
    def widget(self) -> ipywidgets.VBox:
        """The live view: the controls in order, then the picture, then the caption."""
        inputs = {name: _input(control) for name, control in self.controls.items()}
        picture = ipywidgets.HTML(self._html(self._first or self.frame()))

        @lru_cache(maxsize=32)
        def html_at(places: tuple[int, ...], cells_run: object) -> str:
            chosen = zip(self.controls.items(), places, strict=True)
            return self._html(self.frame(**{name: c.values[i] for (name, c), i in chosen}))

        def redraw(change: object) -> None:
            # A picture is reused only until a cell runs, which may change what `draw` reads.
            cells_run = getattr(get_ipython(), "execution_count", object())
            try:
                picture.value = html_at(tuple(w.index for w in inputs.values()), cells_run)
            except Exception as error:  # ipywidgets would only log it, and keep a stale picture
                note = f"The drawing failed with {type(error).__name__}: {error}"
                picture.value = self._html(Frame(None, note))

        for widget in inputs.values():
            widget.observe(redraw, "index")
        caption = ipywidgets.HTML(caption_html(self.caption))
        return ipywidgets.VBox([*inputs.values(), picture, caption]).add_class("qlib-explorer")

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.defaults.items())
        return f"{type(self).__name__}({getattr(self.draw, '__name__', 'draw')}{settings})"

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if self._first is None:
            return {"text/plain": repr(self), "text/html": self._page}
        still = f'<figure style="margin:0">{self._html(self._first)}{caption_html(self.caption)}'
        live = self.widget._repr_mimebundle_() if self.controls else {}
        return live | {"text/plain": repr(self), "text/html": f"{still}</figure>"}


class Picture(Explorer):
    """An `Explorer` with no controls: a still figure with a caption and alt text."""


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
