"""The instructor's two commands: ``python -m qlib.teaching release`` and ``grade``."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from qlib.teaching.roster import read_roster
from qlib.teaching.sheets import CourseError

_MASTERS = Path(__file__).parents[2] / "book" / "assignments"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m qlib.teaching")
    commands = parser.add_subparsers(dest="command", required=True)
    release = commands.add_parser("release", help="write each student's own assignments")
    grade = commands.add_parser("grade", help="grade submissions; this runs the students' code")
    for command in (release, grade):
        command.add_argument("course", type=Path, help="the course folder")
        command.add_argument(
            "--only", nargs="+", default=[], metavar="NAME", help="these assignments, not all"
        )
        command.add_argument("--encoding", help="the code page of a CSV file that is not Unicode")
    release.add_argument("roster", type=Path, help="a CSV file with a column of ids")
    release.add_argument("--seed", help="any secret text; by default a random one")
    release.add_argument("--id-column", help="the heading of the roster's column of ids")
    release.add_argument("--source", type=Path, default=_MASTERS, help="the master notebooks")
    grade.add_argument("submissions", type=Path, help="a folder of notebooks, at any depth")
    grade.add_argument("--time-limit", type=int, default=180, help="seconds for one notebook")
    grade.add_argument("--again", action="store_true", help="also run unchanged submissions")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    given = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not stop us on a narrow terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if given.command == "release":
            from qlib.teaching.course import release

            students = read_roster(given.roster, given.encoding, given.id_column)
            release(given.course, students, given.source, given.only, given.seed)
            print(f"each student's notebooks are in {given.course / 'handouts'}")
        else:
            from qlib.teaching.grading import grade

            options = given.only, given.time_limit, given.again, given.encoding
            grade(given.course, given.submissions, *options)
    except ModuleNotFoundError as missing:
        install = 'python -m pip install ".[teaching]"'
        print(
            f"error: {missing.name} is missing; in the repository, run {install}", file=sys.stderr
        )
        return 1
    except (CourseError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
