"""Order text that spells periods by time, not by the alphabet."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import TimeAxis, read_time_axis
from panelformula.data.time_labels import read_labels
from panelformula.errors import DataError, PanelWarning
from panelformula.formula.values import holds_text


def is_time_text(value: Any, axis: TimeAxis) -> bool:
    """Whether a value is the time column, held as text."""
    return isinstance(value, pd.Series) and value.name == axis.labels.name and holds_text(value)


def time_ranks(operands: Sequence[Any], axis: TimeAxis) -> list[Any] | None:
    """Replace the labels in Series and constants by their ranks in time, if all spell periods."""
    seen = [
        operand.dropna().unique() if isinstance(operand, pd.Series) else [operand]
        for operand in operands
    ]
    texts = {label: _as_text(label) for labels in seen for label in labels if not pd.isna(label)}
    labels = pd.Index(list(dict.fromkeys(texts.values())), dtype=object, name=axis.labels.name)
    ranks = _read_ranks(labels, axis, any(is_time_text(operand, axis) for operand in operands))
    if ranks is None:
        return None
    by_text = dict(zip(labels, ranks, strict=True))
    table = {label: float(by_text[text]) for label, text in texts.items()}
    return [
        operand.astype(object).map(table).astype(float)
        if isinstance(operand, pd.Series)
        else table.get(operand, np.nan)
        for operand in operands
    ]


def in_time_order(values: pd.Series, axis: TimeAxis) -> pd.Series:
    """Return text that spells periods as ordered categories, and anything else unchanged."""
    ranks = time_ranks([values], axis) if needs_reading(values, axis) else None
    if ranks is None:
        return values
    labels = values.astype(object)
    order = labels[ranks[0].dropna().sort_values().index].unique()
    return labels.astype(pd.CategoricalDtype(order, ordered=True))


def needs_reading(value: Any, axis: TimeAxis) -> bool:
    """Whether a value is a Series of text whose order nobody has declared."""
    if not isinstance(value, pd.Series) or not holds_text(value):
        return False
    return is_time_text(value, axis) or not getattr(value.dtype, "ordered", False)


def _read_ranks(labels: pd.Index, axis: TimeAxis, is_on_axis: bool) -> Any:
    if labels.empty:
        return None
    if is_on_axis and (places := axis.labels.astype(str).get_indexer(labels)).min() >= 0:
        return places
    # Whatever there is to say about the time column was said when it was read.
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        with contextlib.suppress(DataError):
            return np.unique(np.asarray(read_labels(labels)), return_inverse=True)[1]
        with contextlib.suppress(DataError):
            return read_time_axis(labels, axis.freq)[1] if is_on_axis else None
    return None


def _as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
