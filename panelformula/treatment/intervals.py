"""The variance of averages of effects: by the jackknife, or by placebos where units are few."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from panelformula.numerics.arguments import check_number
from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks
from panelformula.treatment.imputation import Imputation
from panelformula.treatment.net_panel import solve_damped
from panelformula.treatment.placebos import LEAST_OVERLAP, placebo_errors, placebo_units

PLACEBO, JACKKNIFE = "placebo", "jackknife"
#: By default, an average over fewer units than this, counted by their shares, takes placebos.
FEW_UNITS = 10


@dataclass(frozen=True, eq=False)
class CellAverages:
    """E weighted averages of cells, held as R pieces: one for each unit in each average."""

    units: Integers  # (R,)
    averages: Integers  # (R,)
    cells: Floats  # (R, T): the weights, which sum to one over each average's pieces

    @classmethod
    def of(cls, labels: Integers, weights: Floats) -> CellAverages:
        """Average the cells of positive weight by their labels, which run from 0 to E − 1."""
        rows, periods = np.nonzero(weights)
        own, given = np.broadcast_to(labels, weights.shape)[rows, periods], weights[rows, periods]
        count = own.max() + 1
        pieces, place = np.unique(rows * count + own, return_inverse=True)
        cells = np.zeros((len(pieces), weights.shape[1]))
        cells[place, periods] = given / np.bincount(own, given)[own]
        return cls(pieces // count, pieces % count, cells)

    @property
    def shares(self) -> Floats:
        """Each piece's share in its average."""
        return self.cells.sum(axis=1)

    def add_up(self, values: Floats) -> Floats:
        """Sum (R,) or (R, P) values over the pieces of each average."""
        pieces = np.arange(len(self.units))
        return sparse.csr_array((np.ones(len(pieces)), (self.averages, pieces))) @ values

    def by_fold(self, values: Floats, folds: Integers) -> Floats:
        """Sum (R,) values by the fold of their unit and by average, (B, E)."""
        sums = np.zeros((folds.max() + 1, self.averages.max() + 1))
        np.add.at(sums, (folds[self.units], self.averages), values)
        return sums


@dataclass(frozen=True, eq=False)
class AverageEffects:
    """E average effects and their inference; the variance is NaN where none can be had."""

    estimates: Floats
    variances: Floats
    df: Floats
    n_units: Integers
    by_placebo: Booleans
    #: (B, E) and (B, K): their cross-products are the jackknife's part of the covariance.
    deviations: Floats
    slope_deviations: Floats

    def table(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Return a row for each average, with its interval at level 1 − ``alpha``."""
        errors = np.sqrt(self.variances)
        margins = errors * special.stdtrit(self.df, 1 - check_number("alpha", alpha, 0, 1) / 2)
        columns = {
            "estimate": self.estimates,
            "std_error": errors,
            "conf_low": self.estimates - margins,
            "conf_high": self.estimates + margins,
            "n_units": self.n_units,
        }
        return pd.DataFrame(columns, index=index)


def average_effects(fit: Imputation, wanted: CellAverages, cov_type: str | None) -> AverageEffects:
    """Return the averages of the gaps, with variances by ``cov_type`` or by the default rule."""
    pieces = np.einsum("rt,rt->r", wanted.cells, fit.gaps[wanted.units])
    estimates, n_units = wanted.add_up(pieces), np.bincount(wanted.averages)
    folds, moves, slope_moves = (_linear_moves if fit.is_linearised else _refit_moves)(fit, wanted)

    # Leaving a fold out moves the common parts, and also takes its cells out of the average.
    shares = wanted.by_fold(wanted.shares, folds)
    inside, rest = shares > 0, np.maximum(1 - shares, 1e-12)
    changes = (moves + shares * estimates - wanted.by_fold(pieces, folds)) / rest
    is_donor = np.bincount(folds, fit.is_donor)[:, None] > 0
    outside = is_donor & ~inside
    among_treated, among_others = _deviations(changes, inside), _deviations(changes, outside)
    deviations = among_treated + among_others
    first, second = np.sum(among_treated**2, axis=0), np.sum(among_others**2, axis=0)
    variances = np.where(inside.sum(axis=0) > 1, first + second, np.nan)

    # Welch's degrees of freedom, with the units on each side counted by their weights.
    sizes = np.bincount(folds, fit.netting.net.sizes * fit.sample.never_treated)[:, None] * outside
    n_others = _effective_count(sizes if sizes.any(axis=0).all() else 1.0 * outside)
    own_df, other_df = (np.maximum(n - 1, 1) for n in (_effective_count(shares), n_others))
    part = first / (first + second + 1e-300)
    df = 1 / (part**2 / own_df + (1 - part) ** 2 / other_df)

    is_few = 1 / wanted.add_up(wanted.shares**2) < FEW_UNITS - 1e-9
    by_placebo = is_few if cov_type is None else np.full(len(df), cov_type == PLACEBO)
    if by_placebo.any():
        spread, counts = _placebo_variances(fit, wanted, by_placebo)
        if cov_type is None:
            by_placebo = by_placebo & ~np.isnan(spread)
        common = _deviations(moves, np.broadcast_to(is_donor, moves.shape))
        deviations = np.where(by_placebo, common, deviations)
        variances = np.where(by_placebo, spread + np.sum(common**2, axis=0), variances)
        df = np.where(by_placebo, np.maximum(counts - 1, 1), df)
    if fit.shrinkage_bias is not None:
        bias = np.einsum("rt,rt->r", wanted.cells, fit.shrinkage_bias[wanted.units])
        variances = variances + wanted.add_up(bias) ** 2
    slopes = _deviations(slope_moves, np.broadcast_to(is_donor, slope_moves.shape))
    slopes = slopes @ fit.netting.to_slopes.T
    return AverageEffects(estimates, variances, df, n_units, by_placebo, deviations, slopes)


def _effective_count(weights: Floats) -> Floats:
    """Return the number of equal weights that give each column's mean the same variance."""
    return weights.sum(axis=0) ** 2 / (np.sum(weights**2, axis=0) + 1e-300)


def _deviations(changes: Floats, members: Booleans) -> Floats:
    """Return √((n − 1)/n) times each change less the mean, within each column's n members."""
    count = np.maximum(members.sum(axis=0), 1)
    centred = changes - np.sum(changes * members, axis=0) / count
    return centred * members * np.sqrt(1 - 1 / count)


def _refit_moves(fit: Imputation, wanted: CellAverages) -> tuple[Integers, Floats, Floats]:
    """Return the units' folds, and how leaving each out moves the others' gaps and the slopes."""
    refits, count = fit.refits, len(fit.refits.parts.time) - 1
    # Units that are not donors move nothing, so each can be a fold of its own at no cost.
    folds = np.where(fit.is_donor, refits.folds, count + np.cumsum(~fit.is_donor) - 1)
    rows, place = np.unique(wanted.units, return_inverse=True)
    net, pieces = fit.netting.net.take(rows), np.empty((len(wanted.units), count + 1))
    for fits in blocks(count + 1, wanted.cells.size):
        gaps = refits.parts.take(fits).gaps(net)
        pieces[:, fits] = np.einsum("brt,rt->rb", gaps[:, place], wanted.cells)
    stays = folds[wanted.units, None] != np.arange(count)
    moves = wanted.add_up((pieces[:, :-1] - pieces[:, -1:]) * stays).T * fit.netting.scale
    slope_moves = refits.parts.slopes[:-1] - refits.parts.slopes[-1]
    others = ((0, folds.max() + 1 - count), (0, 0))
    return folds, np.pad(moves, others), np.pad(slope_moves, others)


def _linear_moves(fit: Imputation, wanted: CellAverages) -> tuple[Integers, Floats, Floats]:
    """Return the same as `_refit_moves`, from the averages' derivatives in the common parts."""
    net, common, changes = fit.netting.net.take(wanted.units), fit.common, fit.changes
    basis, n_series = common.basis[0], net.series.shape[1]
    coefs, resid = (
        part[0] for part in common.regress(common.remainder(net), net.weights, n_series)
    )
    reach = solve_damped(common.grams(net.weights, n_series)[0], (wanted.cells @ basis)[..., None])
    # A piece is this contrast of the unit's y − x'β − ξ: its cells less what predicts them.
    contrast = wanted.cells - net.weights * (reach[..., 0] @ basis.T)
    moves = changes.slopes @ wanted.add_up(np.einsum("rt,krt->rk", contrast, net.x)).T
    moves += changes.time @ wanted.add_up(contrast).T
    for k in range(n_series, basis.shape[1]):
        derivative = contrast * coefs[:, k, None] + net.weights * resid * reach[:, k]
        moves += changes.basis[..., k] @ wanted.add_up(derivative).T

    folds = np.argsort(np.argsort(~fit.is_donor, kind="stable"))
    others = ((0, len(folds) - len(moves)), (0, 0))
    return folds, np.pad(-moves * fit.netting.scale, others), np.pad(changes.slopes, others)


def _placebo_variances(
    fit: Imputation, wanted: CellAverages, chosen: Booleans
) -> tuple[Floats, Floats]:
    """Return Σ_i mean_j (p_ij s_i / s_ij)² for the chosen averages, and their placebos' number.

    p_ij is placebo j's error in the cells of unit i, and s_i and s_ij are the residual standard
    deviations of the unit and the placebo in the unit's untreated periods.
    """
    variances, counts = np.zeros(len(wanted.units)), np.zeros(len(wanted.units))
    pieces, least = np.flatnonzero(chosen[wanted.averages]), fit.plan.least_periods(fit.sample)
    n_periods, size = fit.refits.parts.basis.shape[1:]
    for block in blocks(len(pieces), len(placebo_units(fit)) * (n_periods + size**2)):
        cells = wanted.cells[pieces[block]]
        rows, place = np.unique(wanted.units[pieces[block]], return_inverse=True)
        placebos = placebo_errors(fit, fit.refits, rows, least)
        overlap = placebos.seen @ cells.T / cells.sum(axis=1)
        usable = placebos.usable[:, place] & (overlap >= LEAST_OVERLAP - 1e-9)
        errors = np.einsum("jrt,rt->jr", placebos.errors[:, place], cells)
        errors *= usable * placebos.rescaling[:, place] / np.where(usable, overlap, 1)
        count = counts[pieces[block]] = usable.sum(axis=0)
        variances[pieces[block]] = np.sum(errors**2, axis=0) / np.where(count > 1, count, np.nan)
    return wanted.add_up(variances), wanted.add_up(counts * wanted.shares)
