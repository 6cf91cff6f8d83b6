"""Solving against drawing, in the first picture of every explorer in the book."""

import gc
import runpy
import signal
import time
import traceback
from unittest import mock

from measure import ROOT

from qlib.widgets import Explorer
from qlib.widgets.frame import Frame


def split(work):
    """Return the CPU time of ``work`` outside matplotlib and inside it, by sampling the stack."""
    spent, last = [0.0, 0.0], time.process_time()

    def sample(_, frame):
        nonlocal last
        modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(frame))
        now = time.process_time()
        spent[any(name.startswith(("matplotlib", "mpl_toolkits")) for name in modules)] += (
            now - last
        )
        last = now

    gc.disable()  # a collection of earlier figures would be charged to whatever it interrupts
    before = signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
        gc.enable()
    return spent


def explorers(notebooks=None):
    book = runpy.run_path(ROOT / "tests/book/test_chapters.py")
    draw, rows = Explorer.frame, []

    def first_frame(explorer):
        """Stand in for the draw that ends the constructor, when a chapter's caches are cold."""
        if explorer.controls:
            solving, drawing = split(lambda: draw(explorer))
            name = explorer.draw.__name__
            rows.append(dict(chapter=path.stem, name=name, solving=solving, drawing=drawing))
        return Frame(None, "")

    with mock.patch.object(Explorer, "frame", first_frame), mock.patch("builtins.print"):
        for path in notebooks or book["NOTEBOOKS"]:
            for _ in book["figures"](path):
                pass
    return rows
