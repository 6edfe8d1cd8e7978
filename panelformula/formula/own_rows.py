"""Find the rows of a user's frame in the sample of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex, build_index
from panelformula.data.panel import PanelData
from panelformula.formula.design import Design
from panelformula.formula.new_rows import Rows, join_rows, new_keys
from panelformula.numerics.arrays import Integers


def match_rows(frame: pd.DataFrame, design: Design, panel: PanelData) -> Integers:
    """Return `place_in_sample` for each row, by its entity and time."""
    old_keys = design.entity, design.time
    keys = new_keys(frame, (design.entity.name, design.time.name))
    joint, _ = join_rows(keys, {}, old_keys, Rows(build_index(*old_keys, design.freq), {}))
    return place_in_sample(panel, joint.index, joint.index.cells[: len(frame)])


def place_in_sample(panel: PanelData, index: PanelIndex, cells: Integers) -> Integers:
    """Return the places of some flat cells among the sample's, in the order of its mask; or −1."""
    lines, columns = np.divmod(cells, index.shape[1])
    units = panel.entities.get_indexer(index.entities)[lines]
    return panel.places(units, panel.time.locate(index.time.positions)[columns])
