"""Keeps the code of hidden tests out of the feedback pages."""

import re
from typing import Any

from nbgrader.preprocessors import NbGraderPreprocessor

_HIDDEN = re.compile(r"^#+ BEGIN HIDDEN TESTS.*?END HIDDEN TESTS$", re.DOTALL | re.MULTILINE)


class HideTests(NbGraderPreprocessor):
    """Removes hidden tests, and shortens a test's traceback, which quotes them, to its message."""

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> tuple[Any, Any]:
        """Return the cell as the student may see it."""
        if cell.cell_type == "code" and cell.metadata.get("nbgrader", {}).get("grade"):
            cell.source = _HIDDEN.sub("# (hidden tests)", cell.source)
            for output in cell.outputs:
                if output.output_type == "error":
                    output.traceback = [f"{output.ename}: {output.evalue}"]
        return cell, resources
