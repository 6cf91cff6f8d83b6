"""How long a bare solve takes over ordinary questions, and how accurate it says that it is."""

from measure import require, timed
from ordinary import QUESTIONS, UNIT, desks


def half_width(solution, question):
    """Return the widest relative 95% half-width among the simulated answers, if there are any."""
    widths = []
    for row in solution.sources:
        name = row["quantity"]
        if row["method"] == "simulation" and name in ("sojourn_time", "waiting_time"):
            time = getattr(solution, name)(question.stream)
            low, high = time.ppf_interval(0.99)
            widths.append((high - low) / (high + low))
            if name == "sojourn_time":
                widths.append(time.error / time.mean())
    return max(widths, default=None)


def row(name, seconds, width, gap, sources):
    errors = [source["error"] for source in sources if source["method"] != "simulation"]
    methods = list(dict.fromkeys(source["method"] for source in sources))
    error = max(errors, default=None)
    return dict(name=name, seconds=seconds, methods=methods, error=error, width=width, gap=gap)


def questions():
    rows = []
    for question in QUESTIONS:
        seconds, (s, answers) = timed(question.ask)
        gap = float(abs(answers / question.expected - 1).max())
        require(gap < 0.06, f"{question.name}: {answers} should be {question.expected}")
        rows.append(row(question.name, seconds, half_width(s, question), gap, s.sources))
    seconds, s = timed(lambda: desks(4.5, UNIT, 5).transient(4))
    gap = abs(s.mean()[0] / 5.457154645263641 - 1)
    require(gap < 1e-8, f"the transient mean is off by {gap}")
    source = {"method": s.method, "error": s.relative_error()}
    return [*rows, row("M/M/5 at time 4", seconds, None, gap, [source])]
