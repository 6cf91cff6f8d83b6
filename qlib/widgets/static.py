"""An explorer as a web page shows it: pictures drawn in advance, and controls that pick one."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from html import escape
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from qlib.widgets.controls import Control, Slider
from qlib.widgets.frame import caption_html, picture_html

if TYPE_CHECKING:
    from qlib.widgets.explorer import Explorer

#: The book's build sets this environment variable to the folder that receives the pictures.
FOLDER_VARIABLE = "QLIB_FRAMES"
#: Pages name a picture as this prefix and its file name; the build makes the path relative.
PREFIX = "qlib-frames/"
MAX_FRAMES = 120


def settings(explorer: Explorer) -> int:
    """Return the number of pictures that an explorer needs."""
    return math.prod(len(control.values) for control in explorer.controls.values())


def page(explorer: Explorer, folder: Path) -> str:
    """Draw every setting into ``folder``, and return HTML that loads each picture on demand."""
    controls = explorer.controls
    if (count := settings(explorer)) > MAX_FRAMES:
        raise ValueError(
            f"{explorer!r} has {count} settings and a page takes {MAX_FRAMES}: use fewer values"
        )
    folder.mkdir(parents=True, exist_ok=True)
    frames = {}
    for values in itertools.product(*(control.values for control in controls.values())):
        frame = explorer.frame("webp", **dict(zip(controls, values, strict=True)))
        name = f"{hashlib.sha256(frame.image).hexdigest()[:16]}.webp"
        if frame.image:
            (folder / name).write_bytes(frame.image)
        frames[values] = (PREFIX + name if frame.image else "", frame.note)
    address, note = frames[tuple(explorer.defaults.values())]
    body = picture_html(address, explorer.alt, note, explorer.size) + caption_html(explorer.caption)
    if not controls:
        return f'<figure class="qlib-picture">{body}</figure>'
    script = resources.files("qlib.widgets").joinpath("static.js").read_text(encoding="utf-8")
    return (
        f'<figure class="qlib-explorer" data-frames="{escape(json.dumps(list(frames.values())))}">'
        f"{''.join(map(_control, controls.values()))}{body}<script>{script}</script></figure>"
    )


def _control(control: Control) -> str:
    shared = (
        f'aria-label="{escape(control.label)}" data-texts="{escape(json.dumps(control.texts))}"'
    )
    if isinstance(control, Slider):
        field = (
            f'<input type="range" min="0" max="{len(control.values) - 1}" value="{control.start}" '
            f"{shared}><output>{escape(control.texts[control.start])}</output>"
        )
    else:
        options = "".join(
            f'<option value="{i}"{" selected" * (i == control.start)}>{escape(text)}</option>'
            for i, text in enumerate(control.texts)
        )
        field = f"<select {shared}>{options}</select>"
    return f'<label class="qlib-control"><span>{escape(control.label)}</span>{field}</label>'
