"""The performance appendix, as plain text made from the stored results."""

from collections import defaultdict

from measure import ROOT

PATH = ROOT / "book/appendices/performance.md"

INTRODUCTION = """\
<!-- Written by `make bench`. To change the text, edit tests/benchmarks/page.py. -->

# Performance

This page measures `qlib` beside other free software, and on large problems. `make bench` measures
everything and rewrites the page. `make bench SECTIONS="polling strip"` repeats only those sections
and keeps the other results."""

CONTESTS = """\
Both sides of a row are measured in the same run, and the benchmark stops if their answers
disagree. Differences are relative to the largest value. The peers run on their pure-Python paths,
with their default settings.

The time of a truncated chain depends on the care that goes into it, so the shortest queue has two
rows. The first is `qlib`'s own `truncation`, which takes any model and enlarges its chain until ten
digits are settled. The second is built with array operations, uses the symmetry of the queues, and
is told beforehand how long the queues get and how far apart.

The slider has two rows as well. After a move, an explorer uses the idle kernel to draw the nearest
other values of that control, and the first row is what a reader who steps along it sees. The second
has this switched off. It is the wait at the first move after a cell has run, or when the slider is
dragged faster than pictures can be drawn. Most of that wait is matplotlib's."""

METHOD = """\
- **Times are CPU times of single-threaded work.** Each is the best of several runs, which for
  quick work are thousands; repeats stop once they have taken six seconds. Times include building
  the model, and exclude imports. On a shared machine a ratio can move by a third between runs.
- **The slider is timed by the wall clock**, inside Chromium, from the key press until the new
  picture is decoded. The figure is the one on the welcome page. The next key is pressed 0.4 s
  later, and the time is the median over the moves to values not shown before.
- **Peak memory** is the largest resident size of a fresh process, with Python, NumPy and SciPy.
- **Solving and drawing** are told apart by sampling the call stack during one draw. Time inside
  matplotlib is drawing, and all the rest counts as solving. Work that a chapter does once, outside
  the drawing function, is in neither."""


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def verdict(met):
    return "met" if met else "**missed**"


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def contests(rows):
    def line(row):
        ratio = row["theirs"] / row["ours"]
        times = map(duration, (row["ours"], row["theirs"]))
        goal = f"{row['goal']:,}×, {verdict(ratio >= row['goal'])}"
        return (
            row["work"],
            row["peer"],
            *times,
            f"{ratio:,.{int(ratio < 100)}f}×",
            goal,
            row["check"],
        )

    yield "## Beside the peers"
    yield table(["Work", "Against", "qlib", "Peer", "Faster", "Goal", "Answers"], map(line, rows))
    yield CONTESTS


def scale(rows):
    def line(row):
        size, peak = f"{row['size']:,} {row['kind']}", f"{row['peak'] / 1e6:.0f} MB"
        return row["work"], size, duration(row["seconds"]), peak, f"{row['error']:.0e}"

    yield "## At ten times the size"
    yield table(["Work", "Size", "Time", "Peak memory", "Stated relative error"], map(line, rows))
    short, long = (row["peak"] for row in rows if row["kind"] == "customers")
    largest = [row for row in rows if row["kind"] == "queues"][-1]
    yield (
        f"- {largest['size']:,} polling queues stay under 1 GB: {verdict(largest['peak'] < 1e9)}.\n"
        "- A simulation's memory does not grow with its length (under 5% more for ten times the "
        f"customers): {verdict(long < 1.05 * short)}."
    )


def explorers(rows):
    def line(row):
        times = map(duration, (row["solving"], row["drawing"]))
        return f"[{row['chapter']}](../{row['chapter']}.ipynb)", f"`{row['name']}`", *times

    slow = [row for row in rows if row["solving"] >= row["drawing"]]
    middle = {
        key: sorted(row[key] for row in rows)[len(rows) // 2] for key in ("solving", "drawing")
    }
    yield "## Solving and drawing"
    yield (
        "The goal is that solving takes less time than drawing at every explorer's default: "
        f"{verdict(not slow)}. It holds for {len(rows) - len(slow)} of the {len(rows)} explorers. "
        f"The median times are {duration(middle['solving'])} to solve and "
        f"{duration(middle['drawing'])} to draw." + " These miss it:" * bool(slow)
    )
    if slow:
        yield table(["Chapter", "Explorer", "Solving", "Drawing"], map(line, slow))


def agreement(rows):
    def line(row):
        means = ("{:.3f} ± {:.3f}".format(*row[side]) for side in ("ours", "theirs"))
        return row["model"], row["queue"], *means, f"{row['gap']:.2f}"

    yield "## The simulator against Ciw"
    yield (
        "These are mean queue lengths at load 0.7, with 95% intervals. The priority queues have "
        "deterministic and Erlang service times. The gap is the difference, in half-widths of its "
        "own 95% interval; the benchmark stops if it passes 2. All runs use the same seed, so the "
        "rows are not independent of each other."
    )
    yield table(["Model", "Queue", "qlib", "Ciw", "Gap"], map(line, rows))


def write(results):
    parts = {"scale": scale, "explorers": explorers, "agreement": agreement}
    raced = [row for name in results if name not in parts for row in results[name]["rows"]]
    blocks, machines = [INTRODUCTION, *contests(raced)], defaultdict(list)
    for name, part in parts.items():
        if name in results:
            blocks += part(results[name]["rows"])
    for name, result in results.items():
        machines[result["machine"]].append(f"`{name}`")
    hardware = [(", ".join(names), machine) for machine, names in machines.items()]
    blocks += ["## Method and hardware", METHOD, table(["Sections", "Measured on"], hardware)]
    PATH.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
