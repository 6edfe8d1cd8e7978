"""The command line: ``python -m panelformula DATA FORMULA``."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd

from panelformula import __version__, datasets
from panelformula.api import build_panel
from panelformula.data.files.reading import read_data
from panelformula.errors import DataError, FormulaError, PanelError, list_some, suggest

_FILE_OPTIONS = ("encoding", "sep", "decimal", "header", "sheet", "table", "member")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m panelformula",
        description="Fit a panel model; print its summary and a test of cross-section dependence.",
        epilog='Example: python -m panelformula cigar "log(sales) ~ log(price / cpi) | cce()"',
    )
    shipped = ", ".join(datasets.names())
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        help=f"a data file (CSV, Excel, Stata, zip, ...), or one of {shipped}",
    )
    add(
        "formula",
        metavar="FORMULA",
        help="response ~ terms | clause | ...; the terms run as Python",
    )
    add(
        "--entity",
        metavar="E",
        help="the column of entities; shipped data and xtset Stata files know their own",
    )
    add("--time", metavar="T", help="the column of periods")
    add("--freq", type=_step, help="the time step, such as 5, Q or M, if the labels do not show it")
    add("--weights", metavar="W", help="a column of analytic weights")
    add("--subset", metavar="IF", help='the rows to fit, such as "year > 1967"')
    add(
        "--cluster",
        metavar="C",
        action="append",
        help="a column to cluster by; give it once or twice",
    )
    add("--version", action="version", version=f"panelformula {__version__}")
    add = parser.add_argument_group("reading a file (each is detected if left out)").add_argument
    add("--encoding", help="such as cp1250")
    add("--sep", type=_separator, help="the character between cells, or 'tab'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--header", metavar="ROW", type=int, help="the row of column names, counting from 1")
    add("--sheet", help="a workbook's sheet, by name or counting from 1")
    add("--table", help="one of several tables, by words from its title or counting from 1")
    add("--member", help="a file in an archive, by a part of its name")
    return parser


def _step(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _load(arguments: argparse.Namespace) -> pd.DataFrame:
    name = arguments.data
    if name in datasets.names() and not os.path.isfile(name):
        return datasets.load(name)
    if name.isalnum() and not os.path.exists(name):
        raise DataError(
            f"{name!r} is neither a file nor a shipped data set.{suggest(name, datasets.names())} "
            f"The data sets are {', '.join(datasets.names())}."
        )
    return read_data(name, **{option: getattr(arguments, option) for option in _FILE_OPTIONS})


def _run(arguments: argparse.Namespace) -> None:
    data = _load(arguments)
    entity, time = (getattr(arguments, key) or data.attrs.get(key) for key in ("entity", "time"))
    if (entity is None or time is None) and data.index.nlevels != 2:
        raise DataError(
            f"Name the index columns with --entity and --time, out of {list_some(data, 12)}."
        )
    selection = arguments.weights, arguments.subset
    model = build_panel(arguments.formula, data, entity, time, arguments.freq, {}, *selection)
    results = model.fit(**({"cluster": arguments.cluster} if arguments.cluster else {}))
    print(results.summary())
    if hasattr(results, "test_cross_dependence"):
        try:
            outcome = results.test_cross_dependence()
        except PanelError as error:
            _tell("warning", f"There is no test of cross-sectional dependence. {error}")
        else:
            print(f"\n{outcome.summary()}")


def _tell(kind: str, message: object) -> None:
    text = str(message)
    if isinstance(message, FormulaError) and text.endswith("^"):
        # One line has no room for carets, so the marked stretch is quoted instead.
        text, excerpt, marks = text.rsplit("\n", 2)
        marked = excerpt[marks.index("^") : len(marks)]
        text += "" if marked in text else f" (at: {marked})"
    sys.stdout.flush()
    print(f"{kind}: {' '.join(text.split())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console has no τ
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _run(arguments)
            sys.stdout.flush()
        except PanelError as error:
            _tell("error", error)
            return 1
        except MemoryError:
            _tell("error", "Out of memory; use fewer rows or terms.")
            return 1
        except BrokenPipeError:  # as after "| head"; Python would complain again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
