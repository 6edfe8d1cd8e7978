"""Rerun the examples of the README and the manual, and store what they print and draw.

    python docs/refresh.py [PAGE ...]

What a ``python`` block prints goes in a ``text`` block right after it, with our warnings first.
The figures that it draws go to the files of the images that follow, before the next heading.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from textwrap import fill

import matplotlib.pyplot as plt

import panelformula as pfm

ROOT = Path(__file__).resolve().parents[1]
#: The examples of sources.md read downloads; tests/data/test_sources.py runs them on imitations.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/sources.md"})]
EXAMPLE = re.compile(
    r"^(?P<block>```python\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.M,
)


def run_examples(text: str) -> Iterator[tuple[re.Match, str, list]]:
    """Run a page's examples in order; yield each with its output and the figures it drew."""
    namespace = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.finditer(text):
            printed = io.StringIO()
            with warnings.catch_warnings(record=True) as heard, contextlib.redirect_stdout(printed):
                warnings.simplefilter("always", pfm.PanelWarning)
                exec(compile(example["code"], "example", "exec"), namespace)
            ours = [item for item in heard if issubclass(item.category, pfm.PanelWarning)]
            lines = dict.fromkeys(f"{item.category.__name__}: {item.message}" for item in ours)
            output = "".join(fill(line, 88, subsequent_indent="  ") + "\n" for line in lines)
            output = re.sub(r" +$", "", output + printed.getvalue(), flags=re.M)
            yield example, output, [plt.figure(number) for number in plt.get_fignums()]
            plt.close("all")


def images_after(example: re.Match) -> list[str]:
    """Return the images that are shown or linked after an example, before the next or a heading."""
    following = re.split(r"^(?:#|```python)", example.string[example.end() :], flags=re.M)[0]
    return re.findall(r"\]\(([\w./-]+\.png)\)", following)


def refresh(page: Path) -> None:
    """Rewrite a page's outputs and figures."""
    text, parts, end = page.read_text(encoding="utf-8"), [], 0
    for example, output, figures in run_examples(text):
        parts += [text[end : example.start()], example["block"]]
        parts += [f"\n```text\n{output}```\n"] if output else []
        end, images = example.end(), images_after(example)
        if len(images) != len(figures):
            print(f"{page.name}: {len(figures)} figure(s) but {len(images)} image(s) after")
            print(example["code"])
        for image, figure in zip(images, figures, strict=False):
            figure.savefig(
                page.parent / image, dpi=90, bbox_inches="tight", metadata={"Software": None}
            )
    page.write_text("".join(parts) + text[end:], encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:] or PAGES:
        refresh(Path(name).resolve())
