"""How strong the instruments are, and the warning when they are weak."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.least_squares import count_own
from panelformula.formula.term_names import TermNames
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.instruments.first_stage import Partialled, auxiliary_covariance
from panelformula.mean.instruments.two_stage import InstrumentedEstimate
from panelformula.numerics.arrays import Floats, cross_products, inverse_root
from panelformula.numerics.unit_regressions import squares
from panelformula.report.summary import Summary, format_pvalue
from panelformula.storage.stored import Stored

#: Staiger and Stock's (1997) rule of thumb, for the statistics without a critical value.
_RULE_OF_THUMB = 10
#: The effective F tests, at the 5% level, that the bias exceeds this share of its worst case.
_TOLERATED_BIAS = 0.1
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class FirstStage(Stored):
    """The regressions of the endogenous regressors on the instruments, and their strength.

    With π the coefficients on the L₁ excluded instruments, V their covariance of the fit's kind,
    and Q the instruments' cross products net of the exogenous regressors and the effects:

    - ``f_statistic`` is π'V⁻¹π / L₁, and ``pvalue`` is that of π = 0;
    - ``effective_f`` is π'Qπ / tr(VQ). Below ``critical_value``, a bias of 10% of the worst case
      is not rejected at the 5% level (Montiel Olea and Pflueger 2013);
    - ``conditional_f`` is the F for what the other endogenous regressors leave of this one
      (Sanderson and Windmeijer 2016).

    A mean group has the medians of the units' own statistics, which assume independent errors
    with one variance, and ``weak_share``, the share of units with a conditional F below 10.

    Attributes
    ----------
    diagnostics : DataFrame
        Those statistics and ``partial_rsquared``, in a row for each endogenous regressor.
    params, bse : DataFrame
        π and its standard errors, in a column for each endogenous regressor. A mean group has
        the mean of the units' coefficients.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ [log(price / cpi) ~ log(pimin / cpi)] | fe(entity)"
    >>> stage = pfm.panel(formula, pfm.datasets.load("cigar")).fit().first_stage
    >>> bool((stage.diagnostics["effective_f"] > stage.diagnostics["critical_value"]).all())
    True
    """

    _diagnostics: pd.DataFrame
    _params: pd.DataFrame
    _bse: pd.DataFrame
    _label: str  # of the covariance

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The strength of the instruments, for each endogenous regressor."""
        return self._diagnostics.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients on the excluded instruments."""
        return self._params.copy()

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of ``params``."""
        return self._bse.copy()

    def _table(self) -> pd.DataFrame:
        """Return the diagnostics as a summary prints them."""
        table = self._diagnostics
        is_mean_group = "weak_share" in table
        formats = {
            "partial_rsquared": ("partial R²", "{:.3f}".format),
            "f_statistic": ("median unit F" if is_mean_group else "first-stage F", "{:.1f}".format),
            "pvalue": ("P>F", format_pvalue),
            "effective_f": ("effective F", "{:.1f}".format),
            "critical_value": ("weak below", "{:.1f}".format),
            "conditional_f": ("conditional F", "{:.1f}".format),
            "weak_share": ("weak units", "{:.0%}".format),
        }
        if len(table) == 1:
            table = table.drop(columns="conditional_f")
        shown = {formats[name][0]: table[name].map(formats[name][1]) for name in table}
        return pd.DataFrame(shown).replace("nan", "n/a").rename(index=TermNames(table.index).shown)

    def summary(self) -> Summary:
        """Return tables that print, render in Jupyter and export to LaTeX."""
        tables, shown = [self._table()], TermNames(self._params.index).shown
        for name in self._params:
            table = pd.DataFrame(
                {f"coef for {name}": self._params[name], "std err": self._bse[name]}
            )
            tables.append(table.rename(index=shown))
        return Summary("First stage", {"Covariance": self._label}, tables)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def measure_strength(
    estimate: InstrumentedEstimate, options: CovarianceOptions
) -> FirstStage | None:
    """Return a fit's first stage; None if no regressor is endogenous."""
    equation = estimate.equation
    if not (endogenous := equation.endogenous_names):
        return None
    stage = Partialled.of(equation, by_unit=estimate.mean_group)
    measure = _by_unit if estimate.mean_group else _pooled
    columns, params, covariances = measure(estimate, stage, options)
    params, errors = (
        pd.DataFrame(values, equation.excluded_names, endogenous)
        for values in (params, np.transpose([own.errors for own in covariances]))
    )
    return FirstStage(pd.DataFrame(columns, endogenous), params, errors, covariances[0].label)


def _pooled(
    estimate: InstrumentedEstimate, stage: Partialled, options: CovarianceOptions
) -> tuple[dict[str, Floats], Floats, list[Covariance]]:
    z, n_exogenous = stage.instruments, int(np.sum(~estimate.equation.is_endogenous))

    def wald(own: Partialled) -> tuple[Floats, list[Covariance]]:
        found = [auxiliary_covariance(estimate, z, v, options, n_exogenous) for v in own.fits.resid]
        pairs = zip(own.fits.coefs[0].T, found, strict=True)
        return np.array([quadratic_form(pi, own.matrix) for pi, own in pairs]), found

    statistics, covariances = wald(stage)
    conditional = statistics if len(statistics) == 1 else wald(stage.conditional())[0]
    df = np.array([own.df or 10**9 for own in covariances])
    gram, explained = cross_products(z, z), squares(stage.fitted)[:, 0]
    noise = [own.matrix @ gram for own in covariances]
    with np.errstate(divide="ignore"):
        effective = explained / np.trace(noise, axis1=1, axis2=2)
    columns = {
        "partial_rsquared": explained / squares(stage.endogenous)[:, 0],
        "f_statistic": statistics / len(z),
        "pvalue": special.fdtrc(len(z), df, statistics / len(z)),
        "effective_f": effective,
        "critical_value": np.array([_critical_value(own) for own in noise]),
        "conditional_f": conditional / (len(z) - len(statistics) + 1),
    }
    return columns, stage.fits.coefs[0], covariances


def quadratic_form(gap: Floats, variance: Floats) -> float:
    """Return gap'V⁻¹gap; NaN if V is singular or unknown, as it is with too few clusters."""
    root, rank = inverse_root(np.nan_to_num(variance))
    return float(np.sum((gap @ root) ** 2)) if rank == len(gap) else np.nan


def _critical_value(noise: Floats) -> float:
    """Return Montiel Olea and Pflueger's (2013) simplified critical value, given VQ."""
    if not np.trace(noise) > 0:
        return np.nan
    roots, ratio = np.linalg.eigvals(noise).real / np.trace(noise), 1 / _TOLERATED_BIAS
    df = (1 + 2 * ratio) / (np.sum(roots**2) + 2 * ratio * roots.max())
    return float(special.chndtrix(0.95, df, ratio * df) / df)


def _by_unit(
    estimate: InstrumentedEstimate, stage: Partialled, options: CovarianceOptions
) -> tuple[dict[str, Floats], Floats, list[Covariance]]:
    panel, equation, rank = estimate.panel, estimate.equation, stage.fits.rank
    n_own = count_own(panel, Effects.of(estimate.components)) + estimate.n_factors
    freedom = panel.unit_counts - n_own - np.sum(~equation.is_endogenous) - rank

    def unit_f(own: Partialled, count: Floats) -> Floats:
        variance = np.maximum(squares(own.fits.resid), 1e-30 * squares(own.endogenous)) / freedom
        return squares(own.fitted) / np.maximum(count, 1) / variance

    conditional = unit_f(stage.conditional(), rank - len(stage.endogenous) + 1)
    columns = {
        "partial_rsquared": np.median(squares(stage.fitted) / squares(stage.endogenous), axis=1),
        "f_statistic": np.median(unit_f(stage, rank), axis=1),
        "conditional_f": np.median(conditional, axis=1),
        "weak_share": np.mean(conditional < _RULE_OF_THUMB, axis=1),
    }
    # A unit in which an instrument does not vary has no coefficient on it.
    is_full, spread = rank == len(stage.instruments), CovarianceOptions("nonparametric")
    if is_full.sum() < 2:
        unknown = np.full((len(stage.instruments),) * 2, np.nan)
        covariances = [Covariance(unknown, spread, "none")] * len(conditional)
        return columns, np.full(stage.fits.coefs.shape[1:], np.nan), covariances
    units, coefs = panel.select(is_full), stage.fits.coefs[is_full]
    covariances = [mean_group_covariance(own, spread, units) for own in coefs.transpose(2, 0, 1)]
    return columns, units.unit_mean(coefs), covariances


def weakness_notes(
    stage: FirstStage | None, estimate: InstrumentedEstimate, robust_mean: bool
) -> tuple[Note, ...]:
    """Warn if the instruments are too weak for the intervals to be trusted."""
    if stage is None:
        return ()
    table = stage._diagnostics
    if copied := list(table.index[table["partial_rsquared"] > 1 - _ROUNDING]):
        text = (
            f"The instruments reproduce {', '.join(copied)} exactly, as if it were exogenous. An "
            "instrument must not be built from the regressor that it stands in for."
        )
        return (
            Note(text, InferenceWarning),
            *_weak_notes(table.drop(copied), estimate, robust_mean),
        )
    return _weak_notes(table, estimate, robust_mean)


def _weak_notes(
    table: pd.DataFrame, estimate: InstrumentedEstimate, robust_mean: bool
) -> tuple[Note, ...]:
    if table.empty:
        return ()
    if estimate.mean_group:
        return _unit_notes(table, estimate, robust_mean)
    findings = []
    for name, row in table.iterrows():
        if row["effective_f"] < row["critical_value"]:
            findings.append(
                f"the effective F for {name} is {row['effective_f']:.3g}, below "
                f"{row['critical_value']:.3g}"
            )
        elif len(estimate.equation.endogenous_names) > 1 and row["conditional_f"] < _RULE_OF_THUMB:
            value = row["conditional_f"]
            findings.append(f"the conditional F for {name} is {value:.3g}, below {_RULE_OF_THUMB}")
    if not findings:
        return ()
    text = (
        f"The instruments are weak: {'; '.join(findings)}. The estimates can lie far from the "
        "truth, and their intervals can cover too rarely."
    )
    if estimate.shocks != "none":
        what = "averages" if estimate.shocks == "cce" else "factors"
        text += f" Only the part of an instrument that the {what} leave counts."
    if estimate.panel.is_dynamic and estimate.shocks == "factors":
        return (
            Note(
                f"{text} Add regressors that move the response, or instruments.", InferenceWarning
            ),
        )
    remedy = "A regression of the response on the instruments is still a valid test of no effect."
    return (Note(f"{text} {remedy}", InferenceWarning),)


def _unit_notes(
    table: pd.DataFrame, estimate: InstrumentedEstimate, robust_mean: bool
) -> tuple[Note, ...]:
    """Give the median slopes, and warn where units with weak instruments can spoil their mean."""
    medians = dict(zip(estimate.names, np.median(estimate.slopes, axis=0), strict=True))
    listed = ", ".join(f"{name} {medians[name]:.4g}" for name in table.index)
    notes = (Note(f"The medians of the units' own slopes: {listed}."),)
    weakest = table.loc[table["conditional_f"].idxmin()]
    is_exact = len(estimate.equation.z) == len(estimate.names)
    if weakest["conditional_f"] < _RULE_OF_THUMB:
        text = (
            f"The instruments are weak within units: the median unit's F for {weakest.name} is "
            f"{weakest['conditional_f']:.3g}, below {_RULE_OF_THUMB}. Each unit's slope is then "
            "erratic or biased towards least squares, and more units do not mend that."
        )
    elif is_exact and table["weak_share"].any() and not robust_mean:
        text = (
            f"The instruments are weak in {table['weak_share'].max():.0%} of the units. With no "
            "instrument to spare, a unit's slope has no finite mean, so one of them can dominate "
            "the average; compare mean_group(robust=True)."
        )
    else:
        return notes
    return (*notes, Note(f"{text} A pooled fit is more reliable.", InferenceWarning))
