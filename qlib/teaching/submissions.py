"""Working out whose answer to what each file in a folder is."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat

from qlib.teaching.course import Course
from qlib.teaching.roster import folder_name

_MAX_BYTES = 50_000_000


@dataclass(frozen=True)
class Submission:
    """A file, with its notebook (``None`` if it cannot be read) and anything odd about it."""

    path: Path
    notebook: Any
    note: str


def _read(path: Path) -> tuple[Any, str]:
    """Return the notebook, or ``None`` and the reason."""
    if path.is_symlink() or not path.is_file():
        return None, "it is a link or a special file"
    if path.stat().st_size > _MAX_BYTES:
        return None, f"it is larger than {_MAX_BYTES // 10**6} MB"
    try:
        notebook = nbformat.reads(json.dumps(json.loads(path.read_bytes())), 4)
        if all(isinstance(cell.source, str) and cell.cell_type for cell in notebook.cells):
            return notebook, ""
    except Exception:  # nbformat raises many kinds for JSON that is not a notebook
        pass
    return None, "it is not a whole Jupyter notebook"


def _named_in(text: str, names: Iterable[str]) -> list[str]:
    """Return the names that stand in the text as whole words, less any inside a longer one."""
    found = [n for n in names if re.search(rf"(?<![^\W_]){re.escape(n)}(?![^\W_])", text, re.I)]
    return [name for name in found if not any(name != other and name in other for other in found)]


def _only(names: list[str]) -> str | None:
    return names[0] if len(names) == 1 else None


def collect(
    course: Course, folder: Path
) -> tuple[dict[tuple[str, str], list[Submission]], list[str]]:
    """Return the files for each assignment and student, and a line on each file not placed.

    A folder named after a student decides whose file it is. Failing that, the stamp in the
    handout does, and then an id in the file's path. The stamp says which assignment it is, or
    else the path does.
    """
    owners = {name: s for s in course.students for name in (s, folder_name(s))}
    placed, strays = defaultdict(list), []
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.is_dir() or any(part.startswith((".", "__")) for part in relative.parts):
            continue
        notebook, fault = _read(path)
        stamp = notebook.metadata.get("waiting_lines") if notebook else None
        stamp = {k: str(v) for k, v in stamp.items()} if isinstance(stamp, dict) else {}
        in_folder = _only([owners[part] for part in relative.parts[:-1] if part in owners])
        in_path = _only(list({owners[name] for name in _named_in(str(relative), owners)}))
        student = in_folder or stamp.get("student") or in_path
        assignment = stamp.get("assignment") or _only(_named_in(str(relative), course.assignments))
        if student not in course.students or assignment not in course.assignments:
            unknown = "student" if student not in course.students else "assignment"
            strays.append(f"{relative}: {fault or f'its {unknown} is not in the course'}")
            continue
        assert student and assignment
        notes = [f"{relative}: {fault}."] if fault else []
        if notebook and path.name != f"{assignment}.ipynb":
            notes.append(f"Found as {relative}.")
        if len(claims := {student, stamp.get("student"), in_folder or in_path} - {None}) > 1:
            notes.append(f"The file names several students: {', '.join(sorted(map(str, claims)))}.")
        placed[assignment, student].append(Submission(relative, notebook, " ".join(notes)))
    return dict(placed), strays
