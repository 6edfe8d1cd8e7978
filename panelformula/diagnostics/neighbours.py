"""Read a map of the units: a matrix of weights, lists of neighbours, or groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from panelformula.errors import PanelError, list_some

_MOST_PAIRS = 2_000_000


def read_neighbours(neighbours: Any, groups: Any, entities: pd.Index) -> sparse.csr_array:
    """Return symmetric (N, N) weights for the fit's entities; the map may have others too."""
    if (neighbours is None) == (groups is None):
        raise PanelError("Give either neighbours= or groups=, to say which units are close.")
    if groups is not None:
        weights = _from_groups(groups, entities)
    elif isinstance(neighbours, pd.DataFrame):
        weights = _from_table(neighbours, entities)
    elif isinstance(neighbours, Mapping | pd.Series):
        weights = _from_lists(dict(neighbours.items()), entities)
    else:
        weights = _from_matrix(neighbours, len(entities))
    return sparse.csr_array((weights + weights.T) / 2)


def _from_groups(groups: Any, entities: pd.Index) -> sparse.csr_array:
    if not isinstance(groups, Mapping | pd.Series):
        raise PanelError(
            "groups must give each entity's group, since results do not keep the other columns. "
            f"For a column region, pass data.set_index({entities.name!r})['region']."
        )
    groups = pd.Series(groups).dropna()
    if isinstance(groups.index, pd.MultiIndex):
        level = entities.name if entities.name in groups.index.names else 0
        groups = groups.set_axis(groups.index.get_level_values(level))
    _require_all(groups.index, entities, "groups")
    by_entity = groups[groups.index.isin(entities)].groupby(level=0, observed=True)
    if len(moving := by_entity.nunique().loc[lambda counts: counts > 1]):
        raise PanelError(f"These entities are in several groups: {list_some(moving.index)}.")
    codes = pd.factorize(by_entity.first().reindex(entities))[0]
    if (pairs := int(np.sum(np.bincount(codes) ** 2) // 2)) > _MOST_PAIRS:
        raise PanelError(
            f"These groups make {pairs:,} pairs, above the limit of {_MOST_PAIRS:,}. Use smaller "
            "groups, or test_cross_dependence()."
        )
    members = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return members @ members.T


def _from_table(table: pd.DataFrame, entities: pd.Index) -> sparse.csr_array:
    # A matrix that was read from a file has text for its columns, whatever its rows are.
    if list(map(str, table.columns)) == list(map(str, table.index)):
        table = table.set_axis(table.index, axis=1)
    for labels in (table.index, table.columns):
        _require_all(labels, entities, "neighbours")
        if not labels.is_unique:
            raise PanelError(f"neighbours repeats {list_some(labels[labels.duplicated()])}.")
    return _from_matrix(table.loc[entities, entities], len(entities))


def _from_lists(lists: dict[Any, Any], entities: pd.Index) -> sparse.csr_array:
    if not all(map(pd.api.types.is_list_like, lists.values())):
        raise PanelError("neighbours must list each entity's neighbours; for labels, use groups=.")
    sources = [name for name, others in lists.items() for _ in others]
    targets = [other for others in lists.values() for other in others]
    _require_all(pd.Index([*lists, *targets]), entities, "neighbours")
    rows, columns = entities.get_indexer(sources), entities.get_indexer(targets)
    if unknown := [n for n, at in zip(targets, columns, strict=True) if at < 0 and n not in lists]:
        raise PanelError(
            "These neighbours are neither in the fit nor keys: "
            f"{list_some(dict.fromkeys(unknown))}. Check their spelling."
        )
    known, shape = (rows >= 0) & (columns >= 0), (len(entities), len(entities))
    links = sparse.csr_array((np.ones(known.sum()), (rows[known], columns[known])), shape=shape)
    return (links + links.T).sign()


def _from_matrix(matrix: Any, size: int) -> sparse.csr_array:
    try:
        weights = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        raise PanelError("neighbours must be a square matrix of numbers, or a mapping.") from None
    if weights.shape != (size, size):
        raise PanelError(
            f"neighbours has shape {weights.shape}, but the fit has {size} entities. Label its "
            "rows and columns with the entities, in a DataFrame."
        )
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise PanelError("The weights in neighbours must be finite and not negative.")
    return weights.astype(float)


def _require_all(labels: pd.Index, entities: pd.Index, argument: str) -> None:
    if len(missing := entities[~entities.isin(labels)]):
        raise PanelError(
            f"{argument} must be labelled by entity, but lacks {list_some(missing)}. Give each "
            "entity an entry, even one that stands alone."
        )
