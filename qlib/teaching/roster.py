"""The class list."""

import hashlib
import re
from pathlib import Path

from qlib.teaching.sheets import CourseError, key, read_sheet

_IDS = ["id", "studentid", "studentnumber", "studentno", "idnumber", "sisuserid", "userid"]
_LOGINS = ["username", "login", "email", "emailaddress"]
_FULL = ["name", "fullname", "studentname", "student"]
_FIRST, _LAST = ["firstname", "givenname", "first"], ["lastname", "surname", "familyname", "last"]
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,39}", re.I | re.A)


def folder_name(student: str) -> str:
    """Return the id if it is a safe file name on every system, and otherwise one made from it."""
    if _PLAIN.fullmatch(student):
        return student
    stem = re.sub(r"[^A-Za-z0-9]+", "-", student).strip("-")[:30] or "id"
    return f"{stem}-{hashlib.sha256(student.encode()).hexdigest()[:10]}"


def loosely(student: str) -> str:
    """Return what is left of an id after a spreadsheet or a file system has had its way."""
    return student.casefold().lstrip("0")


def read_roster(
    path: Path, encoding: str | None = None, id_column: str | None = None
) -> dict[str, str]:
    """Return each student's name by id. Ids are text, so leading zeros are kept."""
    rows = read_sheet(path, [key(id_column)] if id_column else _IDS + _LOGINS, encoding)
    if not rows:
        raise CourseError(f"{path} lists no students")
    headings = {key(name): name for name in rows[0][1]}
    found = [name for name in ([key(id_column)] if id_column else _IDS) if name in headings]
    found = found or [name for name in _LOGINS if name in headings][:1]
    if len(found) > 1:
        names = ", ".join(repr(headings[name]) for name in found)
        raise CourseError(f"{path} has several id columns ({names}): pick one with --id-column")
    students: dict[str, str] = {}
    lines: dict[str, int] = {}
    for line, cells in rows:
        student, first, last, full = (
            next((cells[headings[name]] for name in names if name in headings), "")
            for names in (found, _FIRST, _LAST, _FULL)
        )
        if "\n" in student + first + last + full:
            raise CourseError(
                f"{path}, line {line}: an id or name spans lines; is a quote unclosed?"
            )
        name = " ".join((f"{first} {last}" if first else full or last).split())
        if not student and key(name) == "pointspossible":  # a row of maximum marks
            continue
        if not key(student):
            raise CourseError(f"{path}, line {line}, has no id")
        if re.fullmatch(
            r"\d+[.,]\d*E\+\d+|\d+E\+\d+|\d+[.,]0+|\d{1,3}([,. ]\d{3})+", student, re.I
        ):
            raise CourseError(
                f"{path}, line {line}: a spreadsheet has turned an id into the number {student}; "
                "format that column as text and export it again"
            )
        if students.get(student) == name:
            continue
        if (earlier := lines.setdefault(loosely(student), line)) != line:
            raise CourseError(f"{path}, lines {earlier} and {line}, have the same id, {student}")
        students[student] = name
    return students
