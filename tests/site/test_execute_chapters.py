"""The build's notebook runner, on a book of one page."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

pytestmark = pytest.mark.site
EXTENSIONS = Path(__file__).parents[2] / "book" / "_site"


def build(folder, code, title="# Page"):
    (folder / "conf.py").write_text(
        f"import sys; sys.path.insert(0, {str(EXTENSIONS)!r})\n"
        "extensions = ['myst_nb', 'execute_chapters']\n"
        "nb_execution_mode, exclude_patterns = 'off', ['_build']\n"
    )
    cells = [nbformat.v4.new_markdown_cell(title), nbformat.v4.new_code_cell(code)]
    metadata = {"language_info": {"name": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), folder / "index.ipynb")
    command = [sys.executable, "-m", "sphinx", "-M", "html", ".", "_build", "-W"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_only_a_change_of_code_runs_a_notebook_again(tmp_path):
    page = tmp_path / "_build" / "html" / "index.html"
    assert "ran index" in build(tmp_path, "print('ab' * 3)").stdout
    assert "ran index" not in build(tmp_path, "print('ab' * 3)", "# Other").stdout
    assert "ababab" in page.read_text() and "Other" in page.read_text()
    assert "ran index" in build(tmp_path, "print('cd' * 3)").stdout
    assert "cdcdcd" in page.read_text()


@pytest.mark.parametrize("code", ["1 / 0", "import warnings; warnings.warn('by zero')"])
def test_an_error_or_a_warning_fails_the_build(tmp_path, code):
    result = build(tmp_path, code)
    assert result.returncode != 0 and "by zero" in result.stderr
