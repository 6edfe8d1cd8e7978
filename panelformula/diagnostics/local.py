"""Pesaran's (2004) local CD test, with a p-value that holds after effects, averages and factors."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import dependence_test, skewed_law
from panelformula.diagnostics.residuals import Residuals
from panelformula.diagnostics.split_sample import centred_directions
from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Floats, Integers, blocks

#: With fewer pairs than this, no pattern of signs has a probability below 5%.
_FEWEST_PAIRS = 5


def local_cd(residuals: Residuals, weights: sparse.csr_array) -> HypothesisTest:
    """Return Σ h_ij / √(Σ h_ij²) over neighbours, with h_ij the weighted, centred correlation.

    The p-value is that of flipping the sign of each unit's errors, from its first three cumulants.
    """
    kept = np.flatnonzero(residuals.kept)
    links = sparse.triu(weights[kept][:, kept], k=1).tocoo()
    directions, mask = centred_directions(residuals), residuals.pairs.mask
    used = np.asarray(directions.any(axis=1))
    overlap = _pair_products(mask.astype(float), links.row, links.col)
    valid = (links.data > 0) & (overlap >= residuals.pairs.min_overlap)
    valid &= used[links.row] & used[links.col]
    rows, columns, overlap = links.row[valid], links.col[valid], overlap[valid]
    n_pairs, all_pairs = len(rows), used.sum() * (used.sum() - 1) / 2
    if n_pairs < _FEWEST_PAIRS or (n_pairs == all_pairs and np.ptp(links.data[valid]) == 0):
        raise EstimationError(
            f"The test needs {_FEWEST_PAIRS} pairs of neighbours that overlap in time, and other "
            f"pairs to compare them with, but {n_pairs} of {all_pairs:.0f} pairs are neighbours. "
            "Use another map, or test_cross_dependence()."
        )

    # What all pairs share is not local.
    shared = (np.sum(directions.sum(axis=0) ** 2) - np.sum(directions**2)) / (2 * all_pairs)
    terms = links.data[valid] * (_pair_products(directions, rows, columns) - shared)
    variance = terms @ terms
    upper = sparse.csr_array((terms, (rows, columns)), shape=links.shape)
    triangles = (upper @ upper).multiply(upper).sum()
    distribution, df = skewed_law(6 * triangles / variance**1.5)

    correlations = _pair_correlations(residuals, rows, columns, overlap)
    return dependence_test(
        "Local CD test (after Pesaran 2004)",
        "local-cd",
        terms.sum() / np.sqrt(variance),
        distribution,
        null="neighbours' errors are no more correlated than other units'",
        alternative="they are more positively correlated",
        details={
            "df": df,
            "n_pairs": n_pairs,
            "pairs_left_out": int(sparse.triu(weights, k=1).count_nonzero() - n_pairs),
            "mean_correlation": float(correlations.mean()),
            "published_cd": float(np.sqrt(overlap) @ correlations / np.sqrt(n_pairs)),
        },
        notes=(
            "The centring and scaling are the package's own. The published statistic is not "
            "normal after time effects, averages or factors, or under serial correlation.",
        ),
    )


def _pair_products(
    left: Floats, rows: Integers, columns: Integers, right: Floats | None = None
) -> Floats:
    """Return left[i]·right[j] for each listed pair (i, j); ``right`` defaults to ``left``."""
    right, products = left if right is None else right, np.empty(len(rows))
    for part in blocks(len(rows), left.shape[1]):
        products[part] = np.einsum("pt,pt->p", left[rows[part]], right[columns[part]])
    return products


def _pair_correlations(
    residuals: Residuals, rows: Integers, columns: Integers, overlap: Floats
) -> Floats:
    """Return each listed pair's correlation over the periods that it shares."""
    values, mask = residuals.pairs.values, residuals.pairs.mask.astype(float)
    sides = (rows, columns), (columns, rows)
    means = [_pair_products(values, *side, mask) / overlap for side in sides]
    spreads = [
        _pair_products(values**2, *side, mask) / overlap - mean**2
        for side, mean in zip(sides, means, strict=True)
    ]
    covariances = _pair_products(values, rows, columns) / overlap - means[0] * means[1]
    return covariances / np.sqrt(np.maximum(spreads[0] * spreads[1], 1e-30))
