"""From the ``cluster`` of ``fit`` to groups of a panel's cells."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import column_names, take_column
from panelformula.data.groups import ROLES, Grouping, GroupTerm
from panelformula.data.index import build_index
from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel
from panelformula.errors import DataError, PanelError, suggest
from panelformula.formula.design import Design
from panelformula.formula.values import exact_column
from panelformula.inference.options import cluster_names
from panelformula.numerics.parallel import listen

_COPIES_ON_WRITE = not pd.__version__.startswith("2.")


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame that later changes to this one do not reach; pandas 3 copies no data."""
    return pd.DataFrame(frame).copy(deep=not _COPIES_ON_WRITE)


def read_clusters(
    cluster: Any, panel: PanelData, design: Design, frame: pd.DataFrame | None
) -> dict[str, Grouping]:
    """Return the groups that ``cluster`` names and the panel lacks, on the panel's grid.

    ``frame`` is the table from which the design was made; a stored model has none.
    """
    wanted = [n for n in cluster_names(cluster, panel) if n not in (*ROLES, *panel.groups)]
    if not wanted:
        return {}
    available = [*design.columns, *([] if frame is None else column_names(frame))]
    with listen():  # the model has warned of anything odd in the index already
        index = build_index(design.entity, design.time, design.freq)
    rows = index.entities.get_indexer(panel.entities)
    periods = index.time.locate(panel.time.positions)
    if isinstance(panel, SparsePanel):
        cells = rows[panel.units] * index.shape[1] + periods[panel.periods]
        index, rows, periods = index.as_rows(), index.rows_in(cells.ravel()), np.zeros(1, dtype=int)
    groups = {}
    for name in wanted:
        term = GroupTerm((name,) if name in available else tuple(name.split("^")))
        columns = {}
        for part in term.columns:
            _require_column(part, available, frame is not None)
            own = design.columns[part] if frame is None else take_column(frame, part)
            columns[part] = exact_column(own)
        groups[name] = Grouping.read(term, columns, index).take(rows, periods)
        if len(lost := np.flatnonzero(groups[name].codes[panel.mask] < 0)):
            line, column = (own[lost[0]] for own in panel.sample_cells())
            unit, period = panel.entities[line], panel.time.labels[column]
            raise DataError(
                f"The cluster {name} is missing in {len(lost)} row(s) of the sample, first for "
                f"{unit} in {period}. Fill it in, or leave those rows out with subset=."
            )
    return groups


def _require_column(name: str, available: Collection[str], has_frame: bool) -> None:
    if name in available:
        return
    remedy = 'A cluster must be one of "entity", "time", "both" and the columns of the data.'
    if not has_frame:
        remedy = (
            "A model that was saved, copied or built from arrays holds only the columns that it "
            'uses; cluster by "entity", "time" or "both", or build it again with pfm.panel().'
        )
    hint = suggest(name, [*ROLES, "both", *available])
    raise PanelError(f"cluster={name!r} is not a column that the model has.{hint} {remedy}")
