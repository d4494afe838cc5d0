"""The manual's examples run, its links lead somewhere, and what is generated is current."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qshift
from docs import build_api
from examples import demo, paper_numbers

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"  # Each of its examples has a test of its own.
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != RECIPES], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    exec(compile("\n".join(examples(page)), page.name, "exec"), namespace)
    assert namespace["qshift"] is qshift


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_are_saved_with_their_pictures(path, monkeypatch):
    monkeypatch.setenv("QSHIFT_QUICK", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")

    def pictures(notebook):
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    saved = pictures(notebook := nbformat.read(path, as_version=4))
    assert pictures(NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()) == saved > 0


def test_the_api_reference_is_current():
    assert build_api.PAGE.read_text(encoding="utf-8") == build_api.page(), "Run `make api`."


def test_the_papers_table_is_current():
    f = qshift.Expectation(*paper_numbers.paper(), light_cones=False)
    for row in [*paper_numbers.derivatives(f), *paper_numbers.optimizers()]:
        assert " | ".join(row) in paper_numbers.PAGE.read_text(encoding="utf-8"), "Run `make paper`."


@pytest.mark.slow
def test_the_demo_agrees_with_its_references(capsys):
    demo.the_papers_circuit()
    demo.lithium_hydride()
    demo.water()
    demo.a_hundred_qubits()
    differences = re.findall(r"largest difference: (\S+)", capsys.readouterr().out)
    assert [float(difference) < 1e-6 for difference in differences] == [True] * 7
