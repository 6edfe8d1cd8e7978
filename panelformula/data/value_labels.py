"""Variables of Stata, SPSS and SAS whose numeric codes have labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.year_parts import FIRST_YEAR, LAST_YEAR


class ValueLabel(str):
    """A category's text, which knows the number that it stands for.

    The code lives in the category itself, so it survives filtering, renaming and merging.
    """

    code: float

    def __new__(cls, text: str, code: float) -> ValueLabel:
        """Make the label ``text`` for the number ``code``."""
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.code)


def attach_labels(codes: pd.Series, labels: Mapping[Any, Any]) -> pd.Series:
    """Return ordered categories if each value has a label of its own, and otherwise the codes."""
    if codes.dtype.kind not in "iuf" or codes.isna().all():
        return codes
    low, high = codes.min(), codes.max()
    numbers = sorted(code for code in labels if not isinstance(code, str) and low <= code <= high)
    texts = [ValueLabel(str(labels[code]), float(code)) for code in numbers]
    places = pd.Index(numbers, dtype=float).get_indexer(codes.astype(float))
    if len(set(texts)) < len(texts) or ((places < 0) & codes.notna()).any():
        return codes
    categories = pd.Categorical.from_codes(places, pd.Index(texts, dtype=object), ordered=True)
    return pd.Series(categories, index=codes.index, name=codes.name)


def is_labelled(values: Any) -> bool:
    """Whether a Series or Index holds categories that all know their codes."""
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.empty:
        return False
    return all(isinstance(label, ValueLabel) for label in dtype.categories)


def as_codes(values: Any) -> Any:
    """Return a labelled variable's codes as a Series of floats, and anything else unchanged."""
    if not is_labelled(values):
        return values
    values = pd.Series(values)
    codes = np.array([*(label.code for label in values.cat.categories), np.nan])
    return pd.Series(codes[values.cat.codes], index=values.index, name=values.name)


def as_labels(new: pd.Series, old: pd.Series) -> pd.Series:
    """Spell new rows as ``old`` does: codes as their labels, and years as numbers or dates."""
    if _are_years(old) and _are_new_years(new):
        return new.dt.year
    if _are_years(new) and _are_new_years(old):
        return pd.to_datetime(new.astype(int).astype(str), format="%Y").astype(old.dtype)
    if not is_labelled(old) or new.dtype.kind not in "iuf":
        return new
    labels = {label.code: label for label in old.cat.categories}
    spelt = [
        code if np.isnan(code) else labels.get(code, ValueLabel(f"{code:g}", code))
        for code in new.astype(float)
    ]
    return pd.Series(spelt, index=new.index, name=new.name, dtype=object)


def _are_years(values: pd.Series) -> bool:
    return values.dtype.kind == "i" and bool(values.between(FIRST_YEAR, LAST_YEAR).all())


def _are_new_years(values: pd.Series) -> bool:
    return pd.api.types.is_datetime64_dtype(values) and bool(values.dt.is_year_start.all())


def without_codes(labels: pd.Index) -> pd.Index:
    """Return labels as plain text, for results to carry, if they are value labels."""
    if labels.dtype.kind == "O" and len(labels) and isinstance(labels[0], ValueLabel):
        return pd.Index([str(label) for label in labels], name=labels.name)
    return labels
