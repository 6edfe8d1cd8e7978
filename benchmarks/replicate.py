"""Replicate the papers' tables, and measure every default test and interval.

    python benchmarks/replicate.py                   list the studies
    python benchmarks/replicate.py NAME [NAME ...]   run studies or families, or "all"
    python benchmarks/replicate.py --write           write docs/validation.md

A full run stores its table in benchmarks/results. With --replications it only prints.
"""

import argparse
import importlib
import inspect
import json
import pkgutil
import time
from pathlib import Path

import pandas as pd
from studies import STUDIES, Study

HERE = Path(__file__).parent
FAMILIES = {
    "calibrated": "Designs calibrated to real panels",
    "mean": "Mean regression",
    "instruments": "Instruments",
    "long_run": "Long-run effects and mean groups",
    "quantile": "Quantile regression",
    "diagnostics": "Diagnostic tests",
    "nonstationary": "Nonstationary panels",
    "long_memory": "Long memory",
    "portfolio": "Portfolio policies",
    "treatment": "Treatment effects",
    "forecasts": "Forecasts",
    "horizons": "Local projections",
}
#: The tables that the page opens with.
LEADING = ("static_intervals", "dynamic_intervals", "calibrated_tests")
MARKER = "<!-- Everything below is written by benchmarks/replicate.py --write. -->"


def load(family: str) -> None:
    """Register a family's studies, from its module or from every module in its folder."""
    module = importlib.import_module(f"studies.{family}")
    for part in pkgutil.iter_modules(getattr(module, "__path__", [])):
        importlib.import_module(f"{module.__name__}.{part.name}")


def run(study: Study, replications: int | None, n_jobs: int) -> None:
    started = time.perf_counter()
    table = study.run(replications or study.replications, n_jobs)
    print(f"\n{study.title} ({time.perf_counter() - started:.0f} s)")
    print(table.to_string(index=False, float_format="{:.4f}".format), flush=True)
    if replications is None:
        rows = json.loads(table.to_json(orient="records", double_precision=5))
        lines = ",\n".join(json.dumps(row, ensure_ascii=False) for row in rows)
        stored = f'{{"replications": {study.replications}, "rows": [\n{lines}\n]}}\n'
        (HERE / "results" / f"{study.name}.json").write_text(stored, encoding="utf-8")


def cell(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.3f}"
    return "" if value is None else str(value).replace("|", r"\|")


def section(study: Study) -> str:
    stored = json.loads((HERE / "results" / f"{study.name}.json").read_text(encoding="utf-8"))
    header = list(stored["rows"][0])
    rows = [header, ["---"] * len(header), *(row.values() for row in stored["rows"])]
    table = "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
    count = stored["replications"]
    source = f"Study `{study.name}`" + (f", {count:,} replications." if count > 1 else ".")
    return f"### {study.title}\n\n{inspect.getdoc(study.run)}\n\n{source}\n\n{table}\n"


def write_page() -> None:
    page = HERE.parent / "docs" / "validation.md"
    parts = [page.read_text(encoding="utf-8").split(MARKER)[0] + MARKER + "\n"]
    studies = ({name: STUDIES[name] for name in LEADING} | STUDIES).values()
    for family, heading in FAMILIES.items():
        parts.append(f"## {heading}\n")
        parts += [section(study) for study in studies if study.family == family]
    page.write_text("\n".join(parts), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*")
    parser.add_argument("--family", choices=FAMILIES, help="load this family's studies only")
    parser.add_argument("--replications", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    for family in [args.family] if args.family else FAMILIES:
        load(family)
    if unknown := set(args.names) - {"all", *STUDIES, *FAMILIES}:
        parser.error(f"no such study or family: {', '.join(sorted(unknown))}")
    for study in STUDIES.values():
        if {"all", study.name, study.family} & set(args.names):
            run(study, args.replications, args.jobs)
        elif not args.names and not args.write:
            print(f"{study.family:14} {study.name:32} {study.title}")
    if args.write:
        write_page()


if __name__ == "__main__":
    main()
