"""Running submissions through nbgrader, one process at a time."""

import contextlib
import hashlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
import psutil
from nbgrader.converters import GenerateFeedback

from qlib.teaching import gradebook
from qlib.teaching.course import SEED_VARIABLE, Course
from qlib.teaching.sheets import CourseError
from qlib.teaching.submissions import Submission, collect


def _fingerprint(*notebooks: Any) -> str:
    sources = [[cell.source for cell in notebook.cells] for notebook in notebooks]
    return hashlib.sha256(ascii(sources).encode()).hexdigest()


def _run(command: list[str], folder: Path, environment: dict[str, str], seconds: int) -> None:
    """Run nbgrader; after ``seconds``, or on an interrupt, stop it and all that it started."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with psutil.Popen(command, cwd=folder, env=environment, **pipes) as job:
        try:
            log = job.communicate(timeout=seconds)[0].decode(errors="replace")
        except BaseException:
            for process in [*job.children(recursive=True), job]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            raise
    if job.returncode:
        causes = re.findall(r"^[\w.]*(?:Error|Exception): .*", log, re.MULTILINE)
        raise CourseError(f"nbgrader stopped: {causes[0] if causes else log[-300:]}")


def _autograde(course: Course, name: str, student: str, notebook: Any, seconds: int) -> str:
    """Grade one notebook and write its feedback; return a note if a cell had to be stopped."""
    target = course.notebook("submitted", name, student)
    target.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, target)
    job = [str(course.root.resolve()), name, student, str(max(seconds // 6, 1))]
    command = [sys.executable, "-m", "qlib.teaching.autograde", *job]
    environment = os.environ | {SEED_VARIABLE: str(course.student_seed(student, name))}
    _run(command, course.root, environment, seconds)
    course.convert(GenerateFeedback, name, student)
    cells = nbformat.read(course.notebook("autograded", name, student), 4).cells
    errors = {output.get("ename") for cell in cells for output in cell.get("outputs", [])}
    stopped = errors & {"CellTimeoutError", "KeyboardInterrupt"}
    return "A cell ran out of time and was stopped." if stopped else ""


def _grade_one(
    course: Course, name: str, student: str, files: list[Submission], seconds: int, again: bool
) -> dict[str, Any]:
    """Return the record of a student's files for one assignment."""
    readable = {_fingerprint(file.notebook): file for file in files if file.notebook}
    if not readable:
        return {"status": "corrupt", "note": " ".join(file.note for file in files)}
    if len(readable) > 1:
        paths = ", ".join(str(file.path) for file in readable.values())
        return {"status": "ambiguous", "note": f"Keep one of {paths}."}
    (file,) = readable.values()
    version = _fingerprint(file.notebook, nbformat.read(course.notebook("source", name), 4))
    earlier = course.results[name].get(student, {})
    if earlier.get("version") == version and not again:
        return earlier
    try:
        stopped = _autograde(course, name, student, file.notebook, seconds)
    except subprocess.TimeoutExpired:
        return {"status": "timed out", "note": f"Stopped after {seconds} seconds."}
    except CourseError as error:
        return {"status": "failed", "note": str(error)}
    return {"status": "graded", "note": f"{file.note} {stopped}".strip(), "version": version}


def grade(
    root: Path,
    folder: Path,
    names: Sequence[str] = (),
    seconds: int = 180,
    again: bool = False,
    encoding: str | None = None,
) -> Course:
    """Grade a folder of submissions into ``grades.csv`` and the feedback pages.

    This runs the students' code with your own rights.

    Parameters
    ----------
    root
        The course folder.
    folder
        The submissions. It is only read. A student with no file here keeps an earlier grade.
    names
        The assignments to grade; by default all that were released.
    seconds
        The time allowed for one notebook; a cell gets a sixth of it.
    again
        Whether to run submissions that have not changed since they were graded.
    encoding
        The code page of ``grades.csv``, if a spreadsheet saved it in one.
    """
    course = Course.open(root)
    if not folder.is_dir() or root.resolve().is_relative_to(folder.resolve()):
        raise CourseError(f"{folder} must be a folder of submissions that does not hold the course")
    if seconds < 1:
        raise CourseError(f"--time-limit must be at least 1 second, not {seconds}")
    if unknown := [name for name in names if name not in course.assignments]:
        released = ", ".join(course.assignments)
        raise CourseError(f"{unknown[0]!r} has not been released; these have: {released}")
    gradebook.update(course, encoding, backup=True)  # a fault in it should stop us before the work
    placed, strays = collect(course, folder)
    for name in names or course.assignments:
        results = course.results.setdefault(name, {})
        for student in course.students:
            earlier = results.get(student, {})
            record = earlier or {"status": "missing", "note": ""}
            if files := placed.get((name, student)):
                record = _grade_one(course, name, student, files, seconds, again)
            if earlier.get("version") and not record.get("version"):
                # A bad new file does not take away the grade for an earlier good one.
                note = f"A later file was not graded ({record['status']}). {record['note']}"
                record = earlier | {"note": note}
            elif not record.get("version"):
                shutil.rmtree(course.notebook("feedback", name, student).parent, ignore_errors=True)
            results[student] = earlier | record
            course.save()
            print(f"{name}, {student}: {record['status']}. {record['note']}".strip(), flush=True)
    for name, student in gradebook.update(course, encoding):
        course.convert(GenerateFeedback, name, student)
        course.results[name][student]["stale"] = False
        course.save()
    for stray in strays:
        print(f"not graded: {stray}")
    print(f"wrote {root / gradebook.FILE}; feedback pages are in {root / 'feedback'}")
    return course
