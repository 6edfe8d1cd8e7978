"""Common factors of fractionally differenced volatilities (Ergemen 2015, equation 3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData, Term
from panelformula.data.time_axis import TimeAxis, read_time_axis
from panelformula.errors import DataError, InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.interactive import factor_limit, fit_interactive
from panelformula.numerics.arrays import Floats
from panelformula.numerics.components import spectrum
from panelformula.numerics.fractional import fractional_difference
from panelformula.numerics.projection import project


@dataclass(frozen=True, eq=False)
class VolatilityFilter:
    """Turns volatility into news: z_it = (Δ^(d_i)(RV_it − level_i) − centre_i)/scale_i."""

    memory: Floats  # (N,) each
    level: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def learn(cls, volatility: Floats, memory: Floats) -> VolatilityFilter:
        """Find the levels and scales of (N, T) volatilities, NaN where missing."""
        # The filter takes all before the start as zero, so a level left in would be a shock.
        level = np.nanmean(volatility, axis=1)
        raw = cls(memory, level, np.zeros_like(level), np.ones_like(level)).apply(volatility)
        return cls(memory, level, np.nanmean(raw, axis=1), np.nanstd(raw, axis=1))

    def apply(self, volatility: Floats) -> Floats:
        """Return the news. Across a gap, the filter remembers the last value before it."""
        deviations = volatility - self.level[:, None]
        missing = np.isnan(deviations)
        if missing.any():
            deviations = pd.DataFrame(deviations.T).ffill().fillna(0).to_numpy().T
        news = fractional_difference(deviations, self.memory) - self.centre[:, None]
        return np.where(missing, np.nan, news / self.scale[:, None])


@dataclass(frozen=True, eq=False)
class VolatilityModel:
    """All that is learnt from the training window."""

    filter: VolatilityFilter
    loadings: Floats  # (N, r)
    eigenvalues: Floats  # of the news' correlation matrix
    uniqueness: Floats  # (N,)
    variance_explained: Floats  # (r,)
    notes: tuple[Note, ...]

    def factors(self, volatility: Floats) -> Floats:
        """Return the (T, r) factors of (N, T) volatilities that start with the training window."""
        return _scores(self.filter.apply(volatility), self.loadings)


def in_time_order(table: pd.DataFrame) -> tuple[pd.DataFrame, TimeAxis]:
    """Sort a table's rows by time, refusing a period that has two rows or none."""
    axis, periods = read_time_axis(table.index)
    if len(axis) < len(table):
        raise DataError(f"Several rows of volatility fall in one period of {axis.step}; keep one.")
    gaps = np.flatnonzero(np.diff(axis.positions) > 1)
    if len(gaps):
        raise DataError(
            f"The fractional filter needs every period, but volatility has no row between "
            f"{axis.labels[gaps[0]]} and {axis.labels[gaps[0] + 1]}. Add the missing periods."
        )
    return table.iloc[np.argsort(periods)], axis


def fit_volatility_model(
    table: pd.DataFrame, time: TimeAxis, memory: Floats, n_factors: int | None
) -> VolatilityModel:
    """Take principal components of the news; by default, those with an eigenvalue above one."""
    volatility = table.to_numpy().T
    learnt = VolatilityFilter.learn(volatility, memory)
    news = learnt.apply(volatility)
    mask, filled = ~np.isnan(news), np.nan_to_num(news)
    nothing = np.empty((0, *news.shape))
    panel = PanelData(filled, nothing, mask, Term.plain("news"), (), table.columns, time).select()
    counts = np.count_nonzero(mask, axis=1)
    eigenvalues = _eigenvalues(panel)
    notes: tuple[Note, ...] = ()
    if n_factors is None:
        above_mean = int(np.count_nonzero(eigenvalues > 1))
        n_factors = max(min(above_mean, factor_limit(panel, Effects())), 1)
        notes = _noise_notes(eigenvalues, n_factors, len(news), counts.mean())

    estimate = fit_interactive(panel, Effects(), n_factors)
    loadings = np.zeros((len(news), n_factors))
    loadings[table.columns.get_indexer(estimate.panel.entities)] = estimate.components.loadings
    factors = np.nan_to_num(_scores(news, loadings))
    resid = (filled - loadings @ factors.T) * mask
    return VolatilityModel(
        learnt,
        loadings,
        eigenvalues,
        uniqueness=np.einsum("nt,nt->n", resid, resid) / counts,
        variance_explained=(loadings**2 * (mask @ factors**2)).sum(axis=0) / counts.sum(),
        notes=notes + estimate.notes,
    )


def _eigenvalues(panel: PanelData) -> Floats:
    """Return the eigenvalues of the standardised news' correlation matrix."""
    if panel.is_balanced:
        return spectrum(panel.y) / panel.n_periods
    # With zeros in the empty cells, the first factor would pass for several; so it is fitted.
    first = fit_interactive(panel, Effects(), 1)
    rest = spectrum(first.resid / np.sqrt(first.panel.unit_counts)[:, None])[:-1]
    return np.append(panel.n_entities - rest.sum(), rest)


def _noise_notes(eigenvalues: Floats, kept: int, n_assets: int, length: float) -> tuple[Note, ...]:
    """Flag kept eigenvalues under σ²(1 + √(N/T))², which noise of variance σ² reaches alone."""
    values = eigenvalues[:kept]
    noise = (n_assets - values.cumsum() + values) / (n_assets - np.arange(kept))
    is_noise = values < noise * (1 + np.sqrt(n_assets / length)) ** 2
    if not is_noise.any():
        return ()
    clear = int(is_noise.argmax())
    text = (
        f"The mean-eigenvalue rule keeps {kept} factor(s), but with this many assets for so few "
        f"periods, at most {clear} can be told from noise. Set n_factors from the eigenvalues."
    )
    return (Note(text, InferenceWarning),)


def _scores(news: Floats, loadings: Floats) -> Floats:
    """Regress each period's news on the loadings, over the assets that it has."""
    mask = ~np.isnan(news)
    factors = project([np.nan_to_num(news)], mask, unit_basis=loadings).period_coefs[0]
    factors[np.count_nonzero(mask, axis=0) < loadings.shape[1]] = np.nan
    return factors
