"""Common factors of fractionally differenced volatilities (Ergemen 2015, equation 3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData, Term
from panelformula.data.time_axis import TimeAxis, read_time_axis
from panelformula.errors import DataError, InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.factor_identification import factor_limit
from panelformula.estimators.factor_method import BARELY_IDENTIFIED, fit_factors, switch_note
from panelformula.estimators.factor_shrinkage import shrunk_loadings
from panelformula.estimators.factor_strength import FactorStrength
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.components import normalise_factors, spectrum
from panelformula.numerics.fractional import fractional_difference
from panelformula.numerics.projection import project, unit_grams

#: The news has variance one, so a loading or a factor's deviation above this is an artefact.
_LARGEST_SIZE = 1.3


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
    #: After a robust fit, the errors' variance, by which the news of missing assets is predicted.
    noise: float | None = None

    def factors(self, volatility: Floats) -> Floats:
        """Return the (T, r) factors of (N, T) volatilities that start with the training window."""
        return _scores(self.filter.apply(volatility), self.loadings, self.noise)

    def strength(self, volatility: Floats) -> FactorStrength:
        """Return how much of the training window's news each factor explains."""
        return _strength(self.filter.apply(volatility), self.factors(volatility))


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
    table: pd.DataFrame, time: TimeAxis, memory: Floats, n_factors: int | None, method: str | None
) -> VolatilityModel:
    """Take principal components of the news; by default, those with an eigenvalue above one."""
    volatility = table.to_numpy().T
    learnt = VolatilityFilter.learn(volatility, memory)
    news = learnt.apply(volatility)
    mask, filled = ~np.isnan(news), np.nan_to_num(news)
    nothing = np.empty((0, *news.shape))
    panel = PanelData(filled, nothing, mask, Term.plain("news"), (), table.columns, time).select()
    counts = np.count_nonzero(mask, axis=1)
    eigenvalues = _eigenvalues(panel, method)
    notes: tuple[Note, ...] = ()
    if n_factors is None:
        above_mean = int(np.count_nonzero(eigenvalues > 1))
        n_factors = max(min(above_mean, factor_limit(panel, Effects())), 1)
        notes = _noise_notes(eigenvalues, n_factors, len(news), counts.mean())

    estimate = fit_factors(panel, Effects(), n_factors, method=method).estimate
    loadings, noise = _loadings(estimate, news, table.columns)
    if method is None and noise is None and _is_inflated(loadings, news):
        estimate = fit_factors(panel, Effects(), n_factors, method="robust").estimate
        loadings, noise = _loadings(estimate, news, table.columns)
        notes += (switch_note(BARELY_IDENTIFIED),)

    factors = np.nan_to_num(_scores(news, loadings, noise))
    resid = (filled - loadings @ factors.T) * mask
    notes += estimate.notes + _strength(news, factors).notes(table.columns, "Try fewer factors.")
    return VolatilityModel(
        learnt,
        loadings,
        eigenvalues,
        uniqueness=np.einsum("nt,nt->n", resid, resid) / counts,
        variance_explained=_explained(loadings, factors, mask),
        notes=notes,
        noise=noise,
    )


def _loadings(estimate: Estimate, news: Floats, assets: pd.Index) -> tuple[Floats, float | None]:
    """Return every asset's loadings, and the errors' variance if the fit is robust."""
    rows, noise = assets.get_indexer(estimate.panel.entities), None
    loadings = np.zeros((len(assets), estimate.n_factors))
    loadings[rows] = estimate.components.loadings
    if estimate.robust_factors:
        loadings[rows] = shrunk_loadings(estimate)
        noise = float(np.vdot(estimate.resid, estimate.resid)) / estimate.df_resid
    if estimate.robust_factors or np.isnan(news).any():
        loadings = _normalised(loadings, news, noise)
    return loadings, noise


def _is_inflated(loadings: Floats, news: Floats) -> bool:
    """Whether short series or thin periods have left a loading or a factor too large to be true."""
    deviations = np.nanstd(_scores(news, loadings, None), axis=0)
    return max(np.linalg.norm(loadings, axis=1).max(), deviations.max()) > _LARGEST_SIZE


def _normalised(loadings: Floats, news: Floats, noise: float | None) -> Floats:
    """Turn the loadings so that the factors are ordered by their part in the observed cells."""
    mask, factors = ~np.isnan(news), np.nan_to_num(_scores(news, loadings, noise))
    if noise is not None:
        # Shrinking the loadings has stretched the factors.
        factors, loadings = normalise_factors(factors, loadings)
    observed = (loadings @ factors.T * mask) @ factors / np.sqrt(mask.sum(axis=1))[:, None]
    turned = loadings @ np.linalg.svd(observed, full_matrices=False)[2].T
    turned *= np.where(turned.sum(axis=0) < 0, -1, 1)
    shares = _explained(turned, np.nan_to_num(_scores(news, turned, noise)), mask)
    return turned[:, np.argsort(-shares)]


def _explained(loadings: Floats, factors: Floats, mask: Booleans) -> Floats:
    """Return the mean square of each factor's part in the observed cells."""
    return (loadings**2 * (mask @ factors**2)).sum(axis=0) / mask.sum()


def _strength(news: Floats, factors: Floats) -> FactorStrength:
    seen, known = ~np.isnan(news), np.nan_to_num(factors)
    return FactorStrength.measure(np.nan_to_num(news), seen, known[:, :0], known, scaled=False)


def _eigenvalues(panel: PanelData, method: str | None) -> Floats:
    """Return the eigenvalues of the standardised news' correlation matrix."""
    if panel.is_balanced:
        return spectrum(panel.y) / panel.n_periods
    # With zeros in the empty cells, the first factor would pass for several; so it is fitted.
    first = fit_factors(panel, Effects(), 1, method=method).estimate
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


def _scores(news: Floats, loadings: Floats, noise: float | None) -> Floats:
    """Regress each period's news on the loadings, over the assets that it has.

    Given the errors' variance ``noise``, the missing assets count too, with the news that the
    others predict for them. A period with few assets then cannot make a factor large.
    """
    mask, filled, count = ~np.isnan(news), np.nan_to_num(news), loadings.shape[1]
    present, needed = np.count_nonzero(mask, axis=0), count
    if noise is not None:
        grams = unit_grams(mask.T.astype(float), loadings) + noise * np.eye(count)
        expected = np.linalg.solve(grams, (filled.T @ loadings)[..., None])[..., 0]
        filled, mask, needed = np.where(mask, filled, loadings @ expected.T), mask | True, 1
    factors = project([filled], mask, unit_basis=loadings).period_coefs[0]
    factors[present < needed] = np.nan
    return factors
