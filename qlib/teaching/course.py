"""A course folder, and releasing assignments into it.

The folder is an ordinary nbgrader course, with ``course.json`` and ``handouts`` added.
"""

import copy
import hashlib
import json
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import nbformat
from nbgrader.converters import GenerateAssignment, NbGraderException
from nbgrader.coursedir import CourseDirectory
from traitlets.config.loader import PyFileConfigLoader

from qlib.teaching.roster import folder_name, loosely
from qlib.teaching.sheets import CourseError

FORMAT = 1
#: Grading passes a student's seed to the master copy of the notebook in this variable.
SEED_VARIABLE = "ASSIGNMENT_SEED"
_CONFIG = """\
c = get_config()  # noqa: F821
c.CourseDirectory.course_id = "waiting-lines"
c.OverwriteCells.add_missing_cells = True
c.GenerateFeedback.preprocessors = [
    "nbgrader.preprocessors.GetGrades",
    "qlib.teaching.feedback.HideTests",
    "nbconvert.preprocessors.CSSHTMLHeaderPreprocessor",
]
"""


@dataclass
class Course:
    """The record in ``course.json``.

    Attributes
    ----------
    root
        The folder.
    seed
        The secret from which every student's parameters derive.
    students
        Names by id.
    assignments
        Those that have been released.
    results
        For each assignment and id, what the last grading found.
    """

    root: Path
    seed: str
    students: dict[str, str] = field(default_factory=dict)
    assignments: list[str] = field(default_factory=list)
    results: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)

    @classmethod
    def open(cls, root: Path) -> "Course":
        """Read an existing course."""
        path = root / "course.json"
        if not path.exists():
            raise CourseError(f"{root} is not a course folder: run `release` first")
        try:
            record = json.loads(path.read_text(encoding="utf-8-sig"))
            version = record.pop("format")
            if version == FORMAT:
                return cls(root, **record)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise CourseError(f"{path} is damaged ({error}): restore it from a backup") from None
        raise CourseError(f"{path} has format {version}, which needs a newer waiting-lines")

    def save(self) -> None:
        """Replace ``course.json`` in one step."""
        record = {"format": FORMAT} | asdict(self)
        del record["root"]
        draft = self.root / ".course.json.new"
        draft.write_text(json.dumps(record, indent=1, ensure_ascii=False), encoding="utf-8")
        draft.replace(self.root / "course.json")

    def student_seed(self, student: str, assignment: str) -> int:
        """Return the seed of one student's parameters for one assignment."""
        digest = hashlib.sha256(json.dumps([self.seed, student, assignment]).encode())
        return int(digest.hexdigest()[:8], 16)

    def notebook(self, step: str, assignment: str, student: str | None = None) -> Path:
        """Return the place of a notebook in nbgrader's folder ``step``."""
        owner = "" if student is None else folder_name(student)
        return self.root / step / owner / assignment / f"{assignment}.ipynb"

    def convert(
        self, converter: Any, assignment: str, student: str | None = None, cell_seconds: int = 30
    ) -> None:
        """Run one of nbgrader's steps, as configured in the course."""
        config = PyFileConfigLoader("nbgrader_config.py", str(self.root)).load_config()
        config.CourseDirectory.update(root=str(self.root.resolve()), assignment_id=assignment)
        config.Execute.timeout = cell_seconds
        if student is not None:
            config.CourseDirectory.student_id = folder_name(student)
        try:
            converter(CourseDirectory(config=config), config=config, force=True).start()
        except NbGraderException as error:
            raise CourseError(f"nbgrader could not process {assignment}: {error}") from None


def _enrol(course: Course, students: dict[str, str]) -> None:
    known = {loosely(student): student for student in course.students}
    for student in students:
        if known.get(loosely(student), student) != student:
            raise CourseError(
                f"the roster has the id {student} where the course has {known[loosely(student)]}; "
                "a spreadsheet may have dropped leading zeros or changed the case"
            )
    course.students |= students


def _personalise(blank: Any, course: Course, student: str, assignment: str) -> Any:
    notebook = copy.deepcopy(blank)
    notebook.metadata["waiting_lines"] = {"student": student, "assignment": assignment}
    for cell in notebook.cells:
        if cell.cell_type == "code" and SEED_VARIABLE in cell.source:
            seed = course.student_seed(student, assignment)
            cell.source = f"SEED = {seed}  # fixes your own parameters"
    return notebook


def release(
    root: Path, students: dict[str, str], source: Path, names: Sequence[str], seed: str | None
) -> Course:
    """Write a handout for each student and assignment; running it again adds to the course.

    Parameters
    ----------
    root
        The course folder; it is made if need be.
    students
        Names by id.
    source
        The folder of master notebooks. The course keeps its own copy of each from then on.
    names
        The assignments to release; by default all.
    seed
        The course's seed; by default the one it has, or a random one.
    """
    if (root / "course.json").exists():
        course = Course.open(root)
    elif root.exists() and any(root.iterdir()):
        raise CourseError(f"{root} is not empty and is not a course folder: name a new folder")
    else:
        course = Course(root, secrets.token_hex(8) if seed is None else seed)
    if seed not in (None, course.seed):
        raise CourseError(f"{root} already has another seed, and its students' parameters need it")
    masters = {path.stem: path for path in sorted(source.glob("*.ipynb"))}
    offered = list(dict.fromkeys([*course.assignments, *masters]))
    if not offered:
        raise CourseError(f"{source} holds no assignments: pass --source book/assignments")
    for name in names or offered:
        if name not in offered or folder_name(name) != name:
            raise CourseError(
                f"cannot release {name!r}: a name has only letters, digits, - and _, and is one "
                f"of {', '.join(offered)}"
            )
    _enrol(course, students)
    root.mkdir(parents=True, exist_ok=True)
    course.save()
    if not (root / "nbgrader_config.py").exists():
        (root / "nbgrader_config.py").write_text(_CONFIG, encoding="utf-8")
    for name in names or offered:
        master, blank = course.notebook("source", name), course.notebook("release", name)
        if not master.exists():
            master.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(masters[name], master)
        if not blank.exists() or blank.stat().st_mtime < master.stat().st_mtime:
            course.convert(GenerateAssignment, name)
        notebook = nbformat.read(blank, 4)
        for student in course.students:
            handout = root / "handouts" / folder_name(student) / f"{name}.ipynb"
            # A handout may have been worked in, so an existing one is left alone.
            if not handout.exists():
                handout.parent.mkdir(parents=True, exist_ok=True)
                nbformat.write(_personalise(notebook, course, student, name), handout)
        course.assignments = list(dict.fromkeys([*course.assignments, name]))
        course.save()
        print(f"released {name} to {len(course.students)} students", flush=True)
    return course
