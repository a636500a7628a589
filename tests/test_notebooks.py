"""The notebooks are the source: the package matches them, and each is fit to read as stored."""

import re
import subprocess
import sys
from collections import Counter

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from project import ROOT, copy_project, label, notebooks, read
from run_notebooks import cells_with_output, run

each_notebook = pytest.mark.parametrize("path", notebooks(), ids=label)
MACHINE_PATH = re.compile(r"(?<![\w.~/-])/(?:home|Users|root|tmp|work|var/folders)/|site-packages|[A-Z]:\\\\Users")
EXERCISE = re.compile(r"^:{3,} *\{#(exr-[\w-]+)", re.M)
SOLUTION = re.compile(r'^:{3,} *\{\.callout-tip collapse="true" title="Solution', re.M)


def modules(root):
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in (root / "smrt_nb").rglob("*.py")}


def prose(path):
    return "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")


def test_export_is_current(tmp_path):
    # Exporting in place would touch every module and so empty numba's cache. An empty start also finds orphans.
    copy = copy_project(tmp_path, "nbs", "pyproject.toml")
    subprocess.run([sys.executable, "-c", "from nbdev.doclinks import nbdev_export as e; e()"], cwd=copy, check=True)
    fresh, present = modules(copy), modules(ROOT)
    differing = sorted(name for name in fresh.keys() | present.keys() if fresh.get(name) != present.get(name))
    assert not differing, "Run `make export`, and delete any module whose notebook is gone."


@each_notebook
def test_stored_notebook_is_fit_to_read(path):
    notebook = read(path)
    nbformat.validate(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if any(cell.cell_type == "code" for cell in notebook.cells):
        assert cells_with_output(notebook), "No stored output: run `make outputs`."
    assert not [output.ename for output in outputs if output.output_type == "error"]
    assert not MACHINE_PATH.findall(path.read_text("utf-8"))
    assert path.stat().st_size < 500_000


def test_there_are_25_exercises_with_names_of_their_own():
    names = Counter(name for path in notebooks() for name in EXERCISE.findall(prose(path)))
    assert len(names) >= 25
    assert not [name for name, count in names.items() if count > 1]


def test_every_exercise_has_a_folded_solution():
    unsolved = []
    for path in notebooks():
        _, *parts = EXERCISE.split(prose(path))
        unsolved += [name for name, text in zip(parts[::2], parts[1::2], strict=True) if not SOLUTION.search(text)]
    assert not unsolved


def test_the_runner_reports_failures_and_missing_outputs(tmp_path):
    path = tmp_path / "sample.ipynb"
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(new_notebook(cells=[new_code_cell("assert 1 > 2")], metadata=metadata), path)
    assert "AssertionError" in run(path)
    nbformat.write(new_notebook(cells=[new_code_cell("6 * 7")], metadata=metadata), path)
    assert "make outputs" in run(path)
    assert run(path, save=True) == ""
    assert read(path).cells[0].outputs[0].data["text/plain"] == "42"
