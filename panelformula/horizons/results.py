"""Results of local projections."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from panelformula.calibration.check import CalibrationCheck
from panelformula.data.columns import as_frame
from panelformula.errors import DataWarning, InferenceWarning, PanelError
from panelformula.estimators.estimate import Note
from panelformula.formula.term_names import TermNames
from panelformula.horizons.bands import correlation_across, pointwise_alpha
from panelformula.horizons.cautions import listing, merged
from panelformula.horizons.one_horizon import single_fits
from panelformula.horizons.terms import columns_of, response_at
from panelformula.numerics.arguments import check_number
from panelformula.numerics.keywords import explain_methods
from panelformula.numerics.parallel import listen
from panelformula.report.summary import Summary, format_pvalue, sample_facts
from panelformula.results.advice import Diagnosis
from panelformula.results.base import announce
from panelformula.storage.stored import Stored

#: Lines of a regression's summary that change with the horizon or the quantile.
_OWN_FACTS = ("R-squared", "Pseudo R-squared", "Quantile", "Rows dropped")


@dataclass(frozen=True, eq=False, repr=False)
class ProjectionResults(Stored, CalibrationCheck):
    """Local projections. ``results[h]`` holds one horizon's regression, with all its methods.

    Attributes
    ----------
    horizons : tuple of int
    params, bse, tvalues, pvalues : DataFrame
        A row for each term, and a column for each horizon, or each (horizon, quantile).
    nobs : Series
        The number of observations at each horizon.

    Examples
    --------
    >>> import panelformula as pfm
    >>> model = pfm.panel("inv ~ value | fe(entity) | horizons(2)", pfm.datasets.load("grunfeld"))
    >>> results = model.fit()
    >>> results.params.shape, results[2].nobs
    ((5, 3), 160)
    """

    model: Any
    _parts: Mapping[int, Any]

    @property
    def horizons(self) -> tuple[int, ...]:
        """The horizons, in increasing order."""
        return tuple(self._parts)

    def __getitem__(self, horizon: Any) -> Any:
        if isinstance(horizon, Real) and horizon in self._parts:
            return self._parts[int(float(horizon))]
        hint = " For a quantile, write results[h][τ]." * (len(self._paths) > 1)
        raise KeyError(
            f"{horizon!r} was not fitted; the horizons are {listing(self.horizons)}.{hint}"
        )

    def __iter__(self) -> Iterator[int]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_public = not name.startswith("_")
            is_own = is_public and hasattr(type(self[self.horizons[0]]), name)
            hint = f"; each horizon has its own, as results[h].{name}" * is_own
            raise AttributeError(f"Local projections have no {name!r}{hint}.")

    @property
    def _paths(self) -> dict[float | None, list[Any]]:
        """The fits at every horizon, for each quantile or for the mean."""
        by_quantile = zip(*map(single_fits, self._parts.values()), strict=True)
        return {fits[0]._estimate.tau: list(fits) for fits in by_quantile}

    @property
    def _first(self) -> Any:
        return single_fits(self[self.horizons[0]])[0]

    def _columns(self, name: str) -> pd.DataFrame:
        columns = {horizon: getattr(part, name) for horizon, part in self._parts.items()}
        return pd.concat(columns, axis=1).rename_axis(columns=self._levels)

    @property
    def _levels(self) -> list[str]:
        return ["horizon", "quantile"] if len(self._paths) > 1 else ["horizon"]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates."""
        return self._columns("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors."""
        return self._columns("bse")

    @property
    def tvalues(self) -> pd.DataFrame:
        """The estimates over their standard errors."""
        return self._columns("tvalues")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values."""
        return self._columns("pvalues")

    @property
    def nobs(self) -> pd.Series:
        """The number of observations at each horizon."""
        counts = {horizon: part.nobs for horizon, part in self._parts.items()}
        return pd.Series(counts, name="nobs").rename_axis("horizon")

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator."""
        return self._first.cov_type

    @property
    def converged(self) -> bool:
        """Whether every horizon's fit met its tolerance."""
        return all(part.converged for part in self._parts.values())

    @property
    def correction(self) -> str | None:
        """The name of the bias correction, if there is one."""
        return self._first.correction

    @property
    def uncorrected(self) -> Self | None:
        """The results before the jackknife, if it was applied."""
        if self.correction is None:
            return None
        return replace(self, _parts={h: part.uncorrected for h, part in self._parts.items()})

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the pointwise lower (column 0) and upper (column 1) limits, by (horizon, term)."""
        limits = {horizon: part.conf_int(alpha) for horizon, part in self._parts.items()}
        return pd.concat(limits).rename_axis([*self._levels, "term"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each horizon and term: estimate, error, p-value and limits."""
        rows = {horizon: part.tidy(alpha) for horizon, part in self._parts.items()}
        return pd.concat(rows, names=["horizon"]).reset_index(level=0).reset_index(drop=True)

    def impulse_response(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the response at each horizon, with pointwise intervals and a simultaneous band.

        The band holds the whole path with probability 1 − ``alpha``. Its critical value is that
        quantile of the largest of the horizons' |t| statistics, given their estimated correlation
        (Montiel Olea and Plagborg-Møller 2019). Each quantile has a band of its own.

        Parameters
        ----------
        term : str, optional
            The coefficient to trace; by default the shock, or its first column.
        alpha : float
            The level of the intervals and of the band is 1 − ``alpha``.

        Returns
        -------
        DataFrame
            By horizon, or by (quantile, horizon) at several quantiles: ``estimate``,
            ``std_error``, ``pvalue``, the pointwise ``conf_low`` and ``conf_high``, the
            simultaneous ``band_low`` and ``band_high``, and ``nobs``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> model = pfm.panel("inv ~ value | firm | horizons(2)", pfm.datasets.load("grunfeld"))
        >>> path = model.fit().impulse_response()
        >>> bool((path["band_low"] < path["conf_low"]).all())
        True
        """
        name, alpha = self._traced(term), check_number("alpha", alpha, 0, 1)
        paths = {tau: _path(fits, name, alpha) for tau, fits in self._paths.items()}
        return pd.concat(paths, names=["quantile"]) if len(paths) > 1 else paths.popitem()[1]

    def _term_names(self) -> TermNames:
        own = [fit._term_names().shown for fits in self._paths.values() for fit in fits]
        return TermNames.showing({name: shown for names in own for name, shown in names.items()})

    def _shock_columns(self) -> list[str]:
        names = self._term_names().names
        return [name for product in self.model._shock for name in columns_of(product, names)]

    def _traced(self, term: str | None) -> str:
        return self._shock_columns()[0] if term is None else self._term_names().find(term, "term")

    @property
    def _response(self) -> str:
        """The left-hand side at horizon h, as a formula would write it."""
        return response_at(self.model._design.terms.response, self.model._form, "h").name

    def bias_corrected(self, method: str | None = None) -> Self:
        """Apply the jackknife to projections that were fitted with ``jackknife=False``."""
        with listen():
            parts = {horizon: part.bias_corrected(method) for horizon, part in self._parts.items()}
        results = replace(self, _parts=parts)
        announce(note for note in results._notes() if note not in self._notes())
        return results

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Predict each horizon's left-hand side, in the row of the shock's date.

        See `PanelResults.predict`. The last dates of the data give forecasts, unless the model has
        time effects, averages or factors, which are not known for those dates.
        """
        if data is None:
            return self._columns("fittedvalues").sort_index()
        frame = as_frame(data)
        columns = [part.predict(frame) for part in self._parts.values()]
        return pd.DataFrame(np.column_stack(columns), frame.index, self.params.columns)

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Run the tests that apply to the regression at horizon 0, and say what they suggest."""
        return self[self.horizons[0]].diagnose(alpha)

    def _notes(self) -> tuple[Note, ...]:
        notes = merged(
            {
                horizon: [note for fit in single_fits(part) for note in fit._notes()]
                for horizon, part in self._parts.items()
            }
        )
        options, endogenous = self._first._covariance.options, self.model._design.terms.endogenous
        if options.is_default and options.cov_type == "bootstrap":
            text = (
                "This fit has only the bootstrap of units, which ignores shocks that they share. "
                "Without penalty= and noncrossing=, the errors are clustered by period."
            )
            notes += (Note(text, InferenceWarning),)
        if endogenous and not set(endogenous) & set(self.model._shock):
            text = (
                f"The shock is the first term, {self._traced(None)}, which has no instrument. To "
                "trace an instrumented shock, write it first: y ~ [d ~ z] + controls."
            )
            notes += (Note(text, DataWarning),)
        return notes

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the responses as a table that prints, renders in Jupyter and exports to LaTeX."""
        first, shown = self._first, self._term_names().shown
        added = [":".join(part.name for part in product) for product in self.model._added]
        facts: dict[str, Any] = {
            "Formula": self.model.formula,
            "Response": self._response,
            "Horizons (h)": listing(self.horizons) + ", on one sample" * self.model._common_sample,
            "Added lags": ", ".join(added) or "none",
        }
        facts |= sample_facts(first._estimate.panel) | first._facts()
        facts = {name: value for name, value in facts.items() if name not in _OWN_FACTS}
        if self.nobs.nunique() > 1:
            facts["Observations"] += f" at h = {self.horizons[0]}"
        counts = [fit.n_factors for fits in self._paths.values() for fit in fits]
        if min(counts) < max(counts):
            facts["Factors"] = f"{min(counts)} to {max(counts)}; see results[h].n_factors"
        facts["Covariance"] = first._covariance.label
        if self.correction is not None:
            facts["Bias correction"] = self.correction
        if not self.converged:
            facts["Converged"] = "NO"
        tables = [
            _table(fits, name, alpha, shown[name] + ("" if tau is None else f", τ = {tau:g}"))
            for name in self._shock_columns()
            for tau, fits in self._paths.items()
        ]
        band = f"The band holds a whole path with probability {1 - alpha:g}."
        notes = [Note(band), *self._notes()]
        return Summary(f"Local projections: {first._heading()}", facts, tables, notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


explain_methods(ProjectionResults)


def _path(fits: Sequence[Any], name: str, alpha: float) -> pd.DataFrame:
    """Return one coefficient across horizons; a horizon that has lost it gets NaN."""
    columns = ["estimate", "std_error", "pvalue", "conf_low", "conf_high", "band_low", "band_high"]
    present, rows = [fit for fit in fits if name in fit._estimate.names], {}
    if not present:
        raise PanelError(f"{name} has no estimate at any horizon of this quantile.")
    level = pointwise_alpha(correlation_across(present, name), alpha)
    for fit in present:
        names, params, covariance = fit._coefficients()
        place = names.index(name)
        limits = [params[place] + covariance.margins(a)[place] * [-1, 1] for a in (alpha, level)]
        tested = params, covariance.errors, covariance.pvalues(params)
        rows[fit.horizon] = [*(values[place] for values in tested), *np.concatenate(limits)]
    index = pd.Index([fit.horizon for fit in fits], name="horizon")
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).reindex(index)
    return table.assign(nobs=[fit.nobs for fit in fits])


def _table(fits: Sequence[Any], name: str, alpha: float, label: str) -> pd.DataFrame:
    """Lay out one path for the summary."""
    path = _path(fits, name, check_number("alpha", alpha, 0, 1))
    path["pvalue"] = path["pvalue"].map(format_pvalue)
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "[band", "band]"]
    path.columns = ["coef", "std err", f"P>|{'t' if fits[0].use_t else 'z'}|", *limits, "nobs"]
    if fits[0].uncorrected is not None:
        path["uncorrected"] = [fit.uncorrected.params.get(name, np.nan) for fit in fits]
    return path.set_axis([f"{label}, h = {horizon}" for horizon in path.index])
