"""The table that ``compare`` returns, and the files that it writes."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_flag, check_number
from panelformula.numerics.keywords import explain_methods
from panelformula.report.formats.excel import write_excel
from panelformula.report.formats.latex import latex_document, latex_table, latex_text
from panelformula.report.formats.page_fit import ARTICLE
from panelformula.report.formats.text import markdown_table, markdown_text, text_table, text_width
from panelformula.report.formats.web import html_page, html_table, html_text
from panelformula.report.formats.word import write_word
from panelformula.report.maths import unstyled
from panelformula.report.table import Table, one_line
from panelformula.storage.archive import PathLike, replacing
from panelformula.storage.stored import Portable

_SUFFIXES = (".tex", ".html", ".htm", ".md", ".txt", ".docx", ".xlsx")
_OFFICE = {".docx": (write_word, "python-docx"), ".xlsx": (write_excel, "openpyxl")}
_NARROWEST_NOTES = 78


@dataclass(frozen=True, repr=False)
class Comparison(Portable):
    """A table of fits, which prints as text, renders in Jupyter and saves to a file."""

    _table: Table
    _note: str  # the key to the brackets and the stars
    _own_notes: tuple[str, ...] = ()
    _titles: tuple[str, ...] = ()  # each column's headings in one line

    @property
    def _notes(self) -> list[str]:
        return [note for note in (self._note, *self._own_notes) if note]

    def to_frame(self) -> pd.DataFrame:
        """Return the cells, as text. A column's name starts with those of its groups."""
        table = self._table
        rows = [self._titles or table.rows[0][1:], *table.rows[table.n_head_rows :]]
        if table.is_marked:
            rows = [[text.replace(r"\$", "$") for text in row] for row in rows]
        names, *rows = rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(names))

    def as_text(self) -> str:
        """Return the table as plain text."""
        width = text_width(self._table)
        notes = [_filled(unstyled(own), max(width, _NARROWEST_NOTES)) for own in self._notes]
        return "\n".join(["=" * width, text_table(self._table), "=" * width, *notes])

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = "<br>".join(map(html_text, self._notes))
        return html_table(self._table) + f"\n<p><small>{notes}</small></p>" * bool(notes)

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        return "\n\n".join([markdown_table(self._table), *map(markdown_text, self._notes)])

    def as_latex(
        self, caption: str | None = None, label: str | None = None, *, width: float = ARTICLE
    ) -> str:
        """Return a LaTeX table, which needs the booktabs package.

        To fit the page, it takes smaller type and breaks long labels. Columns that still do not
        fit continue below.

        Parameters
        ----------
        caption, label : str, optional
            These are LaTeX, and are not escaped.
        width : float
            The width of the page's text in ems, which is its width in points over the size of
            its type. The default suits the article class.
        """
        lines = [r"\begin{table}", r"\centering"]
        lines += [rf"\caption{{{caption}}}"] if caption else []
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [r"\smallskip"] if caption else []
        lines.append(latex_table(self._table, self._notes, check_number("width", width, 10)))
        return "\n".join([*lines, r"\end{table}"])

    def save(
        self,
        path: PathLike,
        caption: str | None = None,
        label: str | None = None,
        *,
        width: float = ARTICLE,
        standalone: bool = False,
    ) -> None:
        r"""Write the table to a file, in the format that its suffix names.

        The file appears whole or not at all, and replaces any that is at ``path``.

        Parameters
        ----------
        path : str or path
            It ends in ``.tex``, ``.html``, ``.md``, ``.txt``, ``.docx`` or ``.xlsx``. Word needs
            the python-docx package, and Excel needs openpyxl.
        caption : str, optional
            Plain text, which may hold mathematics between dollar signs.
        label, width : optional
            For LaTeX only; see `as_latex`.
        standalone : bool
            Write a whole LaTeX document, which compiles by itself, and not a table for
            ``\input``. The other formats are always whole.

        Examples
        --------
        >>> import panelformula as pfm
        >>> results = pfm.panel("y ~ x", pfm.simulate.factor_panel()).fit()
        >>> pfm.compare(results).save("table.tex", "Estimates", "tab:main")  # doctest: +SKIP
        """
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
        if suffix not in _SUFFIXES:
            raise PanelError(
                f"save() needs a file's name that ends in one of {', '.join(_SUFFIXES)}; it got "
                f"{path!r}."
            )
        caption = "" if caption is None else one_line(str(caption))
        with replacing(path) as file:
            if suffix not in _OFFICE:
                text = self._text(suffix, caption, label, width)
                if check_flag("standalone", standalone) and suffix == ".tex":
                    text = latex_document(text, width)
                file.write(f"{text}\n".encode())
                return
            write, package = _OFFICE[suffix]
            try:
                write(self._table, caption, self._notes, file)
            except ImportError as error:
                raise PanelError(
                    f"{suffix} files need {package}; install it with: pip install {package}"
                ) from error

    def _text(self, suffix: str, caption: str, label: str | None, width: float) -> str:
        if suffix == ".tex":
            return self.as_latex(latex_text(caption), label, width=width)
        if suffix == ".md":
            return f"{markdown_text(caption)}\n\n" * bool(caption) + self.as_markdown()
        if suffix == ".txt":
            return f"{unstyled(caption)}\n" * bool(caption) + self.as_text()
        heading = f"<p>{html_text(caption)}</p>\n" * bool(caption)
        return html_page(unstyled(caption) or "Table", heading + self.as_html())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


explain_methods(Comparison)


def _filled(note: str, width: int) -> str:
    """Break a note into lines, but not between the stars and their level."""
    tied = note.replace("* p < ", "*\xa0p\xa0<\xa0")
    return textwrap.fill(tied, width).replace("\xa0", " ")
