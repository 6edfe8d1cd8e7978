"""Reproduce figures from articles and other packages, on their own data.

    python benchmarks/published.py FOLDER [WORD ...]

FOLDER holds the data files, which are not ours to ship; each module in benchmarks/cases says
where its files come from. With words, only the cases whose names contain one of them run. The
exit status is 1 if a figure differs or a file is missing.
"""

import argparse
import importlib
import pkgutil
import sys
import warnings
from pathlib import Path

import cases
import pandas as pd

import panelformula as pfm


def run(case: cases.Case, folder: Path) -> bool:
    """Print a case's figures beside ours, and return whether all of them agree."""
    print(f"\n{case.name}: {case.source} [{case.evidence}]")
    try:
        with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
            figures = list(case.run(lambda name: pd.read_csv(folder / name)))
    except FileNotFoundError as error:
        print(f"  NOT RUN: {error.filename} is missing")
        return False
    for figure in figures:
        verdict = "" if figure.agrees else "  DIFFERS"
        print(f"  {figure.name:48} {figure.printed:>14} {figure.ours:16.9g}{verdict}")
    return bool(figures) and all(figure.agrees for figure in figures)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("words", nargs="*")
    args = parser.parse_args()
    if not args.folder.is_dir():
        parser.error(f"{args.folder} is not a folder")
    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"cases.{module.name}")
    words = args.words or [""]
    chosen = [case for name, case in cases.CASES.items() if any(word in name for word in words)]
    if not chosen:
        parser.error(f"no case matches; the cases are {', '.join(cases.CASES)}")
    failed = [case.name for case in chosen if not run(case, args.folder)]
    print(f"\n{len(chosen) - len(failed)} of {len(chosen)} cases are reproduced.")
    if failed:
        print(f"Not reproduced: {', '.join(failed)}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
