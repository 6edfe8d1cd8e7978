"""The examples in the README, the manual, the notebooks and the released manual run."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


# The examples of sources.md read downloads; tests/data/test_sources.py runs them on imitations.
TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES if page.name != "sources.md"}
_released = (ROOT / "tests" / "stored" / "examples-0.1.0.txt").read_text(encoding="utf-8")
TEXTS |= {f"released {part.split()[0]}": part for part in _released.split("\n## ")[1:]}


@pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")
@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if blocks(text)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(TEXTS[name]):
        exec(compile(block, name, "exec"), namespace)
    assert "pfm" in namespace


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs(path, tmp_path, monkeypatch, request):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    if "skfolio" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("stock_prices")  # skips without the data
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
