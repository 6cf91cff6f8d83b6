"""The master notebooks: what a model solution, a blank and a mistake earn."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pytest

import qlib
from qlib.teaching import by_hand, expect

MASTERS = Path(__file__).parents[2] / "book" / "assignments"
MISTAKES = {
    "coefficients": ("coefficients[::-1]", "coefficients"),
    "dirichlet": (" - fourier[0]", ""),
    "drifts": ("inside.min() < 0", "inside.max() < 0"),
    "loyal-customers": ("(0.5 if m == n else m < n)", "(m <= n)"),
    "partners": ("staircase(left, right, both, 60)", "staircase(right, left, both, 60)"),
    "rework": ("(m + 1, n - 1)", "(m, n - 1)"),
    "ring": ("result @ visit", "visit @ result"),
    "triage": ("-np.asarray(costs) / means", "means"),
    "tiring": (
        "(up + current @ current @ down) @ inverse",
        "inverse @ (up + down @ current @ current)",
    ),
}
each = pytest.mark.parametrize("name", sorted(path.stem for path in MASTERS.glob("*.ipynb")))


def score(name, monkeypatch, seed=1, edit=lambda source: source):
    """Run the cells as the grader does; return the points earned and those on offer."""
    monkeypatch.setenv("ASSIGNMENT_SEED", str(seed))
    names, earned, offered = {}, 0, 0
    for cell in nbformat.read(MASTERS / f"{name}.ipynb", 4).cells:
        role = cell.metadata.nbgrader
        if cell.cell_type == "code":
            offered += role.get("points", 0)
            try:
                exec(edit(cell.source) if role.solution else cell.source, names)
                earned += role.get("points", 0)
            except Exception:
                assert role.grade, cell.source
    return earned, offered


def body(replacement):
    return lambda source: re.sub(r"### BEGIN SOL.*END SOLUTION", replacement, source, flags=re.S)


@each
def test_the_model_solution_earns_full_marks_for_every_student(name, monkeypatch):
    assert {score(name, monkeypatch, seed) for seed in range(1, 5)} == {(8, 8)}


@each
@pytest.mark.parametrize("blank", ["raise NotImplementedError()", "return None", "return 0"])
def test_a_blank_earns_nothing(name, blank, monkeypatch):
    assert score(name, monkeypatch, edit=body(blank)) == (0, 8)


@each
def test_a_plausible_mistake_earns_part(name, monkeypatch):
    earned, offered = score(name, monkeypatch, edit=lambda source: source.replace(*MISTAKES[name]))
    assert 0 < earned < offered


@each
def test_a_right_answer_that_calls_a_solver_earns_nothing(name, monkeypatch):
    call = "qlib.Switch(arrival_probs=[0.1, 0.1]).solve()"
    marks = score(name, monkeypatch, edit=lambda s: s.replace("### BEGIN SOLUTION", call))
    assert marks == (0, 8)


def test_checks_say_what_is_off():
    with pytest.raises(AssertionError, match="p at index 1 is 3, and should be 2. Look again"):
        expect("p", [1, 3], [1, 2], "Look again.")
    with pytest.raises(AssertionError, match=r"shape \(\), and should have shape \(2,\)"):
        expect("p", 1, [1, 1])
    with pytest.raises(AssertionError, match="Did you return"):
        expect("p", None, 1)
    with pytest.raises(AssertionError, match="is nan"):
        expect("p", np.nan, 1)
    with pytest.raises(AssertionError, match="calls one of qlib's solvers"):
        by_hand(qlib.methods.truncation.truncation, qlib.Switch(arrival_probs=[0.1, 0.1]))
