"""The examples in the README, the manual, the notebooks and the released manual run."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import panelformula as pfm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
_released = (ROOT / "tests" / "stored" / "examples-0.1.0.txt").read_text(encoding="utf-8")
RELEASED = {part.split()[0]: part for part in _released.split("\n## ")[1:] if "```python" in part}
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


@pytest.mark.parametrize("name", RELEASED)
def test_released_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"^```python\n(.*?)^```", RELEASED[name], re.S | re.M):
        exec(compile(block, name, "exec"), namespace)
    assert "pfm" in namespace


def words(text):
    """Return the text without its decimals, and without the layout that their widths decide."""
    return re.sub(r"[-=]{3,}", "", NUMBER.sub("#", text)).split()


@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL["PAGES"] if "```python" in page.read_text(encoding="utf-8")],
    ids=lambda page: page.name,
)
def test_examples_give_what_the_page_shows(page):
    """If this fails after a deliberate change, run docs/refresh.py and reread the page."""
    for example, output, figures in MANUAL["run_examples"](page.read_text(encoding="utf-8")):
        shown = example["output"] or ""
        assert words(output) == words(shown), example["code"]
        for new, old in zip(NUMBER.findall(output), NUMBER.findall(shown), strict=True):
            # Another machine may round the last digit the other way.
            last_digit = 10.0 ** -len(old.partition(".")[2].partition("e")[0])
            assert float(new) == pytest.approx(float(old), rel=1e-3, abs=1.5 * last_digit)
        assert len(figures) == len(MANUAL["images_after"](example)), example["code"]


def test_the_reference_lists_every_public_name():
    listed = set((ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split())
    modules = {name: getattr(pfm, name) for name in ("datasets", "plot", "simulate")}
    names = {f"{name}.{member}" for name, module in modules.items() for member in module.__all__}
    assert (names | set(pfm.__all__)) - set(modules) - listed == set()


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
