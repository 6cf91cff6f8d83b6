"""The package, installed outside the checkout from a wheel and from a git address."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.site
ROOT = Path(__file__).parents[2]
USE = """
import sys, qlib
assert qlib.__file__.startswith(sys.argv[1]), qlib.__file__
assert abs(qlib.Switch(arrival_probs=[0.8, 0.8]).solve().mean()[0] - 0.8) < 1e-10
from qlib.widgets import Explorer, Slider, plot_joint
def draw(figure, r):
    plot_joint(figure.subplots(), qlib.Switch(arrival_probs=[r, r]).solve())
print(*Explorer(draw, r=Slider("load", [0.5, 0.8]))._repr_mimebundle_().items())
"""


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "qlib", copy / "qlib", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_package_solves_and_shows_an_explorer(route, source, tmp_path):
    pip, alone = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation", "--no-index")
    if route == "wheel":
        run(*pip, "wheel", *alone, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("waiting_lines-*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *step)
        package = f"git+{source.as_uri()}"
    target = tmp_path / "installed"
    run(*pip, "install", *alone, "--target", target, package)
    env = os.environ | {"PYTHONPATH": str(target)}
    live = run(sys.executable, "-c", USE, target, cwd=tmp_path, env=env)
    assert "application/vnd.jupyter.widget-view+json" in live
    env["QLIB_FRAMES"] = str(tmp_path / "frames")
    assert "<script>" in run(sys.executable, "-c", USE, target, cwd=tmp_path, env=env)


def test_a_notebook_without_the_package_says_how_to_install_it(tmp_path):
    cells = json.loads((ROOT / "book" / "primer.ipynb").read_text(encoding="utf-8"))["cells"]
    first = "".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"])
    with pytest.raises(subprocess.CalledProcessError) as failure:
        run(sys.executable, "-I", "-S", "-c", first, cwd=tmp_path)
    assert 'python -m pip install ".[widgets]"' in failure.value.stderr.splitlines()[-1]
