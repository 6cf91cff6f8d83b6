"""The CSV gradebook, kept in step with nbgrader's database.

A mark or comment for the written question may be entered in either. The course remembers what
each held at the last update, so whichever has changed since is copied to the other.
"""

import math
import shutil
from typing import Any

from nbgrader.api import Gradebook

from qlib.teaching.course import Course
from qlib.teaching.roster import folder_name, loosely
from qlib.teaching.sheets import CourseError, key, read_sheet, write_sheet

FILE = "grades.csv"
_WHERE = " where"  # no heading starts with a space
COLUMNS = [
    *("id", "name", "assignment", "status", "auto", "auto_max"),
    *("written", "written_max", "total", "comment", "note"),
]


def _mark(text: str, where: str) -> float | None:
    try:
        value = float(text.replace(",", ".")) if text else None
    except ValueError:
        value = math.nan
    if value is not None and not 0 <= value < math.inf:
        raise CourseError(f"{where}: the written mark {text!r} is not a number from 0")
    return value


def _read(course: Course, encoding: str | None) -> dict[tuple[str, str], dict[str, Any]]:
    """Return the rows of the existing gradebook by assignment and id."""
    path, rows = course.root / FILE, {}
    students = {loosely(student): student for student in course.students}
    ours = {key(name): name for name in COLUMNS}
    for line, cells in read_sheet(path, ["assignment"], encoding) if path.exists() else []:
        row: dict[str, Any] = {ours.get(key(name), name): text for name, text in cells.items()}
        where, student = f"{path}, line {line}", students.get(loosely(row.get("id", "?")))
        if student is None or row["assignment"] not in course.results:
            raise CourseError(f"{where}: no such id and assignment; mend or remove that row")
        if (row["assignment"], student) in rows:
            raise CourseError(f"{where}: a second row for {student} and {row['assignment']}")
        if "written" in row:
            row["written"] = _mark(row["written"], where)
        rows[row["assignment"], student] = row | {_WHERE: where}
    return rows


def _merge(record: dict[str, Any], row: dict[str, Any], field: str, holder: Any, name: str) -> None:
    """Settle one manual field between the course's record, the CSV row and the database."""
    last, shown = record.get(field), record.get(f"{field}_in_database")
    typed = row.get(field, last)
    typed = None if typed == "" else typed
    stored = getattr(holder, name) if holder else shown
    if typed != last and stored not in (shown, typed):
        raise CourseError(
            f"{row[_WHERE]}: {field} is {typed!r} here and {stored!r} in the formgrader; "
            "make them agree"
        )
    record[field] = stored if stored != shown else typed
    if holder:
        record["stale"] = record.get("stale") or record[field] != shown
        record[f"{field}_in_database"] = record[field]
        setattr(holder, name, record[field])


def update(course: Course, encoding: str | None, *, backup: bool = False) -> list[tuple[str, str]]:
    """Rewrite the gradebook; return the assignments and ids whose feedback lacks a manual mark."""
    old, rows, stale = _read(course, encoding), [], []
    with Gradebook(f"sqlite:///{(course.root / 'gradebook.db').resolve()}", "waiting-lines") as db:
        for name, results in course.results.items():
            cells = db.find_notebook(name, name).grade_cells
            # Any further written question is marked in the formgrader, and counts under "auto".
            manual = [cell for cell in cells if cell.name == "written"]
            most = sum(cell.max_score for cell in manual)
            for student, record in results.items():
                row, who = old.get((name, student), {}), (name, name, folder_name(student))
                grade = comment = auto = None
                if record["status"] == "graded":
                    grades = db.find_submission_notebook(*who).grades
                    auto = sum((g.score for g in grades if g.cell not in manual), 0.0)
                    auto += sum(g.extra_credit or 0 for g in grades if g.cell in manual)
                    if manual:
                        grade = db.find_grade(manual[0].name, *who)
                        comment = db.find_comment(manual[0].name, *who)
                if (row.get("written") or 0) > most:
                    raise CourseError(f"{row[_WHERE]}: the written mark is above {most:g}")
                _merge(record, row, "written", grade, "manual_score")
                _merge(record, row, "comment", comment, "manual_comment")
                if grade and record["written"] is not None:
                    grade.needs_manual_grade = False
                stale += [(name, student)] if record.get("stale") else []
                marks = [mark for mark in (auto, record["written"]) if mark is not None]
                own = {field: record[field] for field in ("status", "note", "written", "comment")}
                own |= {"id": student, "name": course.students[student], "assignment": name}
                own |= {"auto": auto, "auto_max": sum(c.max_score for c in cells) - most}
                own |= {"written_max": most, "total": sum(marks) if marks else None}
                rows.append(row | own)
        db.db.commit()
    extra = dict.fromkeys(c for row in old.values() for c in row if c not in [*COLUMNS, _WHERE])
    path = course.root / FILE
    if rows:
        if path.exists() and backup:
            shutil.copyfile(path, course.root / "grades.previous.csv")
        write_sheet(path, [*COLUMNS, *extra], rows)
    course.save()
    return stale
