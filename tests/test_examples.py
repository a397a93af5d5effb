"""Everything that a reader may copy is run: the model gallery, the notebooks and the manual's code."""

import re
import runpy
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import bayes_rrt as brt
from bayes_rrt.cli import main

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def gallery(name):
    return runpy.run_path(ROOT / "models" / f"{name}.py")["main"]()


def assert_recovers(band):
    assert ((band["estimate"] - band["truth"]).abs() < 0.75 * (band["upper"] - band["lower"])).all()  # 3 sd
    assert band["lower"].max() > 0


def test_hierarchy():
    mean_error, component_error, lowest = gallery("hierarchy").values()
    assert mean_error < 0.4 and component_error < 0.5
    assert lowest == list(range(6))


def test_two_groups():
    for band in gallery("two_groups").values():
        assert_recovers(band)


def test_covariate():
    assert_recovers(gallery("covariate"))


def test_detection_limit():
    band = gallery("detection_limit")
    assert_recovers(band)
    assert band["upper"][0] < 33


def test_mistyped_values():
    error, mistyped, found = gallery("mistyped_values").values()
    assert error < 0.4
    assert found == mistyped


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    assert not re.search(
        r"site-packages|/tmp/\w|/home/\w|/root/\w", re.sub(r'"image/png": ".*"', "", path.read_text("utf-8"))
    )
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.filterwarnings("default::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_manual_page(page, tmp_path, monkeypatch):
    """Python blocks run in order, as do the commands of ``sh`` blocks; ``text`` blocks are only shown."""
    monkeypatch.chdir(tmp_path)
    brt.datasets.pbc_frame().to_csv("visits.csv", index=False)
    text, namespace = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, namespace)
        for line in code.splitlines():
            if language == "sh" and line.startswith("bayes-rrt "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
