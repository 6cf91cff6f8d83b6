"""From a key press on a slider to the new picture, in JupyterLab."""

import inspect
import runpy
import statistics
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nbformat
from measure import ROOT, contest, named, require

INTERACT = """
import ipywidgets
import matplotlib.pyplot as plt

from qlib.widgets.frame import DPI
from qlib.widgets.style import STYLE

explorer = _
control = explorer.controls["r"]


@ipywidgets.interact(r=ipywidgets.SelectionSlider(options=control.values, value=control.default))
def redraw(r):
    with plt.rc_context(STYLE):
        print(explorer.draw(plt.figure(figsize=explorer.size, dpi=DPI, layout="constrained"), r))
        plt.show()
"""
# Timed in the page, so that the driver's own delays do not count.
MOVE = """async (box, key) => {
    const picture = () => box.querySelector("img");
    const before = picture().src, start = performance.now();
    const press = new KeyboardEvent("keydown", {key, bubbles: true, cancelable: true});
    box.querySelector(".noUi-handle").dispatchEvent(press);
    while (!picture() || picture().src === before || !picture().complete) {
        if (performance.now() - start > 60000) throw new Error("the picture did not change");
        await new Promise(wake => setTimeout(wake, 4));
    }
    await picture().decode();
    return (performance.now() - start) / 1000;
}"""
STEPS = [-1] * 4 + [1] * 8 + [-1] * 4


def fixture(file, name):
    """Return a fixture of the browser tests, as a context manager."""
    return contextmanager(inspect.unwrap(runpy.run_path(ROOT / "tests/site" / file)[name]))


def move_both(page):
    """Move the two sliders in turn, and return their times at new settings and at old ones."""
    boxes = [page.locator(".qlib-explorer"), page.locator(".widget-interact")]
    for box in boxes:
        box.locator("img").wait_for()
    place, seen, times = 0, set(), {False: [], True: []}
    for step in STEPS:
        place, pair = place + step, []
        for box in boxes:
            page.wait_for_timeout(400)
            pair.append(box.evaluate(MOVE, "ArrowRight" if step > 0 else "ArrowLeft"))
        note = boxes[0].locator(".qlib-note").inner_text()
        require(note and note in boxes[1].inner_text(), f"interact does not say {note!r}")
        times[place in seen].append(pair)
        seen.add(place)
    return times[False], times[True]


def slider():
    cells = nbformat.read(ROOT / "book/welcome.ipynb", 4).cells
    sources = [next(cell.source for cell in cells if "Explorer(" in cell.source), INTERACT]
    notebook = nbformat.v4.new_notebook(
        cells=[
            nbformat.v4.new_code_cell(s, metadata={"jupyter": {"source_hidden": True}})
            for s in sources
        ],
        metadata={"kernelspec": {"name": "python3", "display_name": "Python 3"}},
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        fixture("test_lab.py", "lab")(Path(folder)) as address,
        fixture("conftest.py", "browser")() as browser,
        fixture("conftest.py", "page")(browser) as page,
    ):
        nbformat.write(notebook, Path(folder, "welcome.ipynb"))
        page.set_viewport_size({"width": 1280, "height": 1400})
        page.set_default_timeout(120_000)
        page.goto(address)
        kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
        page.wait_for_function(f"{kernel}?.status === 'idle'")
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        new, old = move_both(page)
    peer = f"{named('ipywidgets')}, `interact`, same figure"
    return [
        contest(
            f"Slider to picture in JupyterLab, {which} (wall time)",
            peer,
            *map(statistics.median, zip(*times, strict=True)),
            3,
            "both print the same quantile",
        )
        for which, times in [("a new setting", new), ("a setting seen before", old)]
    ]
