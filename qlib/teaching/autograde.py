"""The child process that runs one submission: course folder, assignment, id, seconds for a cell."""

import sys
from pathlib import Path

from nbgrader.converters import Autograde

from qlib.teaching.course import Course

if __name__ == "__main__":
    root, assignment, student, seconds = sys.argv[1:]
    Course.open(Path(root)).convert(Autograde, assignment, student, cell_seconds=int(seconds))
