"""Hausman-type tests that set two-way fixed effects against an estimator with factors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.validity import withheld
from panelformula.errors import EstimationError
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.inference.clusters import Clusters
from panelformula.inference.covariance import nonparametric_centre, scores_at, unit_influence
from panelformula.inference.leave_out import leave_out_changes
from panelformula.numerics.arrays import Floats, inverse_root

_ADDITIVE = "the effects are additive, so two-way fixed effects are consistent"
_INTERACTIVE = "there are interactive effects that bias two-way fixed effects"
#: The jackknife leaves out one of this many groups of units, or more with many slopes.
_GROUPS, _GROUPS_PER_SLOPE = 20, 4
#: No jackknife can judge a slope that owes more than this share to one unit.
_ONE_UNIT = 0.85

Fit = tuple[Estimate, Estimator]


def loadings_correlation_test(
    two_way: Estimate, factors: Estimate, corrected: Estimate, cov_type: str
) -> HypothesisTest:
    """Return the Hausman statistic of Kapetanios, Serlenga and Shin (2023, equation 24 or 25).

    With a_i and c_i each unit's influence on the two estimates, the variance of their
    difference is Σ (a_i − c_i)(a_i − c_i)'.
    """
    if cov_type == "clustered":
        centres = two_way.params, corrected.params
    else:
        centres = nonparametric_centre(two_way), factors.params
    contrast = _Contrast(two_way, factors, corrected.params, centres)
    equation = 25 if cov_type == "clustered" else 24
    return contrast.test(
        contrast.variance_of_difference(),
        rival="factors",
        title=f"Loadings correlation (Kapetanios, Serlenga and Shin 2023, equation {equation})",
        method=cov_type,
        null="the regressors are uncorrelated with the loadings, so two-way FE is consistent",
        alternative="they are correlated, so only the estimator with factors is consistent",
        notes=(f"Compared with the bias-corrected fit with {factors.n_factors} factor(s).",),
    )


def westerlund_test(two_way: Estimate, cce: Estimate) -> HypothesisTest:
    """Compare with pooled CCE (Westerlund 2019), clustering the difference by unit."""
    contrast = _Contrast(two_way, cce, cce.params, (two_way.params, cce.params))
    return contrast.test(
        contrast.variance_of_difference(),
        rival="cce",
        title="Additive against interactive effects (Westerlund 2019)",
        method="westerlund",
        null=_ADDITIVE,
        alternative=_INTERACTIVE,
        notes=("It has no power against factors whose loadings are unrelated to the regressors.",),
    )


def bai_test(two_way: Estimate, factors: Estimate) -> HypothesisTest:
    """Return Bai's (2009) Hausman statistic (Kapetanios, Serlenga and Shin 2023, equation 16).

    Its variance is the clustered one of the factor estimate less the classical one of FE.
    """
    contrast = _Contrast(two_way, factors, factors.params, (two_way.params, factors.params))
    assert two_way.scores is not None and factors.scores is not None
    classical = np.vdot(two_way.resid, two_way.resid) / two_way.df_resid * two_way.scores.bread
    rows = unit_influence(factors.scores)[:, contrast.places[1]]
    own = np.ix_(contrast.places[0], contrast.places[0])
    return contrast.test(
        rows.T @ rows - classical[own],
        rival="factors",
        title="Additive against interactive effects (Bai 2009)",
        method="bai",
        null=_ADDITIVE,
        alternative=_INTERACTIVE,
        notes=(
            "The statistic subtracts one variance from another that is nearly equal under the "
            'null, so it is often undefined, and not reliable; prefer method="westerlund".',
        ),
    )


def with_jackknife_pvalue(
    test: HypothesisTest, two_way: Fit, rival: Fit, panel: PanelData
) -> HypothesisTest:
    """Give a published test the p-value of Hotelling's T², with a jackknife variance.

    The published variance holds the averages or factors fixed and ignores the units' leverage,
    so it is too small on real panels. Here both fits move when a group of units is left out.
    """
    if np.isnan(test.statistic):
        return test
    assert test.table is not None
    names, size = list(test.table.index), test.df
    assert two_way[0].scores is not None
    variation = np.sum(two_way[0].scores.regressors ** 2, axis=2)
    if (variation.max(axis=1) > _ONE_UNIT * variation.sum(axis=1)).any():
        reason = "One unit has nearly all the variation in a regressor, so there is no p-value."
        return replace(withheld(test, reason), method="jackknife")
    units = rival[0].panel.entities[rival[0].panel.canonical_order()]
    count = min(len(units), max(_GROUPS, _GROUPS_PER_SLOPE * size))
    changes = [_group_changes(fit, units, count, panel)[names] for fit in (two_way, rival)]
    difference = (changes[0] - changes[1]).to_numpy()
    root, rank = inverse_root(difference.T @ difference * (count - 1) / count)
    if rank < size or count <= size:
        raise EstimationError(
            f"The jackknife of {size} slope(s) needs more than {count} units. Use fewer terms."
        )
    gap = (test.table["two-way FE"] - test.table.iloc[:, 2]).to_numpy()
    ratio = float(np.sum((gap @ root) ** 2) * (count - size) / (size * (count - 1)))
    note = (
        "The statistic is as published, but its chi-squared p-value rejects too often on real "
        f"panels. The p-value comes instead from a jackknife over {count} groups of units."
    )
    return replace(
        test,
        method="jackknife",
        pvalue=float(special.fdtrc(size, count - size, ratio)),
        distribution=f"F({size}, {count - size}) of the jackknife statistic",
        details={**test.details, "jackknife_statistic": ratio, "published_pvalue": test.pvalue},
        notes=(*test.notes, note),
    )


def _group_changes(fit: Fit, units: pd.Index, count: int, panel: PanelData) -> pd.DataFrame:
    """Deal ``units`` into groups in turn, and return the change in the fit without each group."""
    estimate, estimator = fit
    groups = Clusters.dealt(estimate.panel, units, count)
    changes = leave_out_changes(estimate, groups, estimator, panel)
    return pd.DataFrame(changes, columns=list(estimate.names))


class _Contrast:
    """Two estimates of the slopes that both identify, with each unit's influence on them."""

    def __init__(
        self, two_way: Estimate, rival: Estimate, params: Floats, centres: tuple[Floats, Floats]
    ) -> None:
        self.names = [name for name in two_way.names if name in rival.names]
        if not self.names:
            raise EstimationError(
                "The test compares slopes, so it needs a regressor that varies over both "
                "entities and time."
            )
        fits = (two_way, rival)
        self.places = [[fit.names.index(name) for name in self.names] for fit in fits]
        self.params = two_way.params[self.places[0]], params[self.places[1]]
        self.n_factors = rival.n_factors if rival.shocks != "cce" else None
        units = two_way.panel.entities.append(rival.panel.entities).unique()
        self.rows = np.zeros((2, len(units), len(self.names)))
        for rows, fit, centre, places in zip(self.rows, fits, centres, self.places, strict=True):
            influence = unit_influence(scores_at(fit, centre))
            rows[units.get_indexer(fit.panel.entities)] = influence[:, places]

    def variance_of_difference(self) -> Floats:
        difference = self.rows[0] - self.rows[1]
        return difference.T @ difference

    def test(
        self, variance: Floats, rival: str, notes: tuple[str, ...], **wording: Any
    ) -> HypothesisTest:
        gap, df = self.params[0] - self.params[1], len(self.names)
        root, rank = inverse_root(variance)
        errors = np.sqrt((self.rows**2).sum(axis=1))
        if rank == df and (np.diag(variance) > 1e-16 * errors[0] ** 2).all():
            statistic = float(np.sum((gap @ root) ** 2))
        else:
            statistic = np.nan
            notes += ("The variance of the difference is not positive definite: no statistic.",)
        table = {
            "two-way FE": self.params[0],
            "std err (FE)": errors[0],
            rival: self.params[1],
            f"std err ({rival})": errors[1],
        }
        details = {"df": df} if self.n_factors is None else {"df": df, "n_factors": self.n_factors}
        return HypothesisTest(
            statistic=statistic,
            pvalue=float(special.chdtrc(df, statistic)),
            distribution=f"chi2({df})",
            details=details,
            table=pd.DataFrame(table, index=self.names),
            notes=notes,
            **wording,
        )
