"""A summary holds a table at several quantiles stacked, and prints it side by side."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from panelformula.report.markup import format_value
from panelformula.report.table import INDENT, Table

#: More quantiles than this continue in a second table.
_MOST_COLUMNS = 6
#: These are left to the summary of one quantile.
_LEFT_OUT = ("t", "z", "df")


def stack_quantiles(tables: Mapping[float, pd.DataFrame]) -> pd.DataFrame:
    """Put each term's quantiles on consecutive rows, labelled as in ``x[0.5]``."""
    stacked = pd.concat(tables)
    terms = stacked.index.get_level_values(1)
    stacked = stacked.iloc[np.argsort(pd.factorize(terms)[0], kind="stable")]
    return stacked.set_axis([f"{term}[{tau:g}]" for tau, term in stacked.index])


def side_by_side(stacked: pd.DataFrame) -> list[Table]:
    """Give each quantile a column, and each term a block of rows that starts with its estimate."""
    cells: dict[str, dict[str, dict[str, str]]] = {}
    for label, values in zip(stacked.index, stacked.to_dict("records"), strict=True):
        term, _, tau = label.removesuffix("]").rpartition("[")
        cells.setdefault(term, {})[tau] = {key: format_value(own) for key, own in values.items()}
    levels = sorted({tau for own in cells.values() for tau in own}, key=float)
    below = [name for name in stacked if name not in ("coef", *_LEFT_OUT)]
    tables = []
    for part in np.array_split(levels, -(-len(levels) // _MOST_COLUMNS)):
        rows = [["", *(f"τ = {tau}" for tau in part)]]
        for term, own in cells.items():
            for label, name in [(term, "coef"), *((INDENT + _row_label(n), n) for n in below)]:
                rows.append([label, *(own.get(tau, {}).get(name, "") for tau in part)])
        tables.append(Table(rows))
    return tables


def _row_label(column: str) -> str:
    """Name the limits ``[0.025`` and ``0.975]`` in words, as they would pass for quantiles."""
    if column.startswith("["):
        return f"lower {100 * (1 - 2 * float(column[1:])):g}%"
    if column.endswith("]"):
        return f"upper {100 * (2 * float(column[:-1]) - 1):g}%"
    return column
