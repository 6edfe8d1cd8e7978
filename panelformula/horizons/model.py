"""Local projections: one mean or quantile regression for each horizon."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from panelformula.errors import DataError, EstimationError, PanelError
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.formula.lags import MAX_LAGS
from panelformula.horizons.cautions import require_shock
from panelformula.horizons.covariance import places_in
from panelformula.horizons.one_horizon import at_horizon, jackknifed, single_fits, with_heard
from panelformula.horizons.results import ProjectionResults
from panelformula.horizons.terms import (
    FORMS,
    added_lags,
    averages_at,
    columns_of,
    response_at,
    shock_terms,
)
from panelformula.mean.model import CommonCorrelatedEffects
from panelformula.numerics.arguments import check_choice, check_flag, check_integer
from panelformula.numerics.parallel import listen
from panelformula.quantile.base_model import QuantileModel
from panelformula.results.base import announce
from panelformula.results.model import FromFormula, PanelModel

#: The covariances that cluster by period unless ``cluster`` says otherwise.
_BY_PERIOD = (None, "clustered", "jackknife", "wild-bootstrap")


class LocalProjections(PanelModel):
    """The response to the formula's first term, by local projections (Jordà 2005).

    For each horizon h, the response is β_h in Y_ith = β_h·x_it + γ_h'w_it + effects + u_ith. The
    controls w are the other terms, and lags of x and y. The other clauses say how each of these
    regressions is fitted. Build the model with `panelformula.panel` and ``| horizons(H)``.

    Parameters
    ----------
    source, regression, options
        The formula and data; the class of each horizon's regression, and its keywords.
    horizons : int or sequence of int
        The last horizon, counting from 0; or a list of horizons.
    form : {"level", "change", "sum"}
        Y_ith is y_{t+h}, or y_{t+h} − y_{t−1}, or y_t + ... + y_{t+h}.
    lags : int
        The lags of the shock and of the response to add; for "change", of the response's
        difference. They make the scores serially uncorrelated (Montiel Olea and Plagborg-Møller
        2021). Those that the formula has already are not repeated.
    jackknife : bool
        Remove the bias of order h/T by the split-panel jackknife (Mei, Sheng and Shi 2026).
    common_sample : bool
        Fit every horizon on the rows that all of them have.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = 'log(sales) ~ diff(log(price / cpi)) | state + year | horizons(3, form="change")'
    >>> results = pfm.panel(formula, pfm.datasets.load("cigar")).fit()
    >>> results.horizons, results[3].model.endog_names
    ((0, 1, 2, 3), 'lead(log(sales), 3) - lag(log(sales))')
    """

    def __init__(
        self,
        source: FromFormula,
        regression: type[PanelModel],
        options: Mapping[str, Any],
        *,
        horizons: int | Sequence[int],
        form: str = "level",
        lags: int = 2,
        jackknife: bool = True,
        common_sample: bool = False,
    ) -> None:
        self._form, self._lags = check_choice("form", form, FORMS), check_integer("lags", lags)
        self._jackknife = check_flag("jackknife", jackknife)
        self._common_sample = check_flag("common_sample", common_sample)
        if options.get("augmented"):
            raise PanelError(
                "mean_group(augmented=True) starts from least squares in differences, which the "
                "overlapping errors of horizons() make inconsistent. Use | cce() | mean_group()."
            )
        terms = source.design.terms
        self._shock = tuple(shock_terms(terms))
        wanted = _check_horizons(horizons, form, self._lags, source.design.time.nunique())
        super().__init__(source)
        self._added = added_lags(terms, self._panel, form, self._lags)
        has_averages = issubclass(regression, CommonCorrelatedEffects) or options.get("cce")
        self._models: dict[int, Any] = {}
        for horizon in wanted:
            response = response_at(terms.response, form, horizon)
            own = replace(terms, response=response, regressors=terms.regressors + self._added)
            given = replace(source, design=replace(self._design, terms=own))
            keywords = averages_at(options, terms, own, form) if has_averages else options
            # The terms as written have given their warnings, which each lead would repeat.
            with listen(), _blaming(horizon):
                model = regression(given, **keywords)
                # Every horizon's fit is kept, so the first is refused if all would not fit.
                to_come = (len(wanted) - len(self._models)) * (1 + len(model._panel.terms))
                model = self._models[horizon] = model._on_grid("horizons()", 4 * to_come)
            model._frame, model._panel = self._frame, replace(model._panel, halves_may_overlap=True)
        if common_sample:
            self._share_sample()
        self.exog_names = list(self._first.exog_names)

    @property
    def _first(self) -> Any:
        return next(iter(self._models.values()))

    @property
    def title(self) -> str:
        """The name of each horizon's estimator."""
        return self._first.title

    def _share_sample(self) -> None:
        """Keep at every horizon the rows that are complete at all of them."""
        panels = [model._panel for model in self._models.values()]
        for model in self._models.values():
            cells = model._panel.mask.copy()
            for other in panels:
                # The padding is the place −1, for the units and periods that the other lacks.
                cells &= np.pad(other.mask, (0, 1))[np.ix_(*places_in(other, model._panel))]
            model._panel = model._panel.keep(cells, "outside the common sample")

    def fit(
        self,
        cov_type: str | None = None,
        *,
        small_sample: bool = True,
        cluster: str | Sequence[str] | None = None,
        bandwidth: int | None = None,
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        max_iter: int = MAX_ITER,
    ) -> ProjectionResults:
        """Estimate every horizon.

        Parameters
        ----------
        cov_type : str, optional
            Any that the regression takes. The default clusters by period, with the degrees of
            freedom of the periods that carry each coefficient. With averages or factors it also
            allows for each unit's own coefficients. A mean group's default adds, to
            that of its regression, the errors that units share in a period.
        cluster : str or list of two, optional
            "time", "entity", "both" or a column, with the conventional degrees of freedom. Left
            out, it is "time", except for "bootstrap", "nonparametric" and mean groups.
        small_sample, bandwidth, replications, seed, n_jobs, max_iter
            As for `LeastSquares.fit`.
        """
        is_default = cov_type is None and cluster is None
        if cluster is None and cov_type in _BY_PERIOD and self._clusters_by_period():
            cluster = "time"
        options = {
            "cov_type": cov_type, "small_sample": small_sample, "cluster": cluster,
            "bandwidth": bandwidth, "replications": replications, "seed": seed, "n_jobs": n_jobs,
            "max_iter": max_iter,
        }  # fmt: skip
        fits = {horizon: self._fit_one(horizon, options, is_default) for horizon in self._models}
        results = ProjectionResults(self, fits)
        announce(results._notes())
        return results

    def _clusters_by_period(self) -> bool:
        """Whether the regression has influence terms for a pooled slope."""
        if isinstance(self._first, QuantileModel):
            return "clustered" in self._first._covariance_types()[0]
        return not self._first._mean_group

    def _fit_one(self, horizon: int, options: Mapping[str, Any], is_default: bool) -> Any:
        model = self._models[horizon]
        with listen() as heard, _blaming(horizon):
            plain = model.fit(**options)
        shock = columns_of(self._shock[0], model._panel.names)
        require_shock(shock, model._panel, single_fits(plain)[0]._estimate)
        results = at_horizon(with_heard(plain, heard), horizon, is_default)
        if not self._jackknife:
            return results
        with _blaming(horizon, " To do without it, write horizons(H, jackknife=False)."):
            return jackknifed(results)


def _check_horizons(horizons: Any, form: str, lags: int, n_periods: int) -> Sequence[int]:
    """Return the horizons in increasing order."""
    wanted: Sequence[int]
    if isinstance(horizons, list | tuple) and horizons:
        wanted = sorted({check_integer("Each of the horizons", one) for one in horizons})
    else:
        wanted = range(check_integer("The last of the horizons", horizons) + 1)
    if wanted[-1] + lags >= n_periods:
        raise DataError(
            f"Horizon {wanted[-1]} and {lags} lag(s) leave none of the {n_periods} periods. Use "
            "a shorter horizon, or fewer lags."
        )
    if form == "sum" and wanted[-1] >= MAX_LAGS:
        raise PanelError(
            f'form="sum" takes horizons below {MAX_LAGS}. Use form="change" on the level instead.'
        )
    return wanted


@contextmanager
def _blaming(horizon: int, remedy: str = "") -> Iterator[None]:
    """Say at which horizon the data do not suffice."""
    try:
        yield
    except (DataError, EstimationError) as error:
        raise type(error)(f"At horizon {horizon}: {error}{remedy}") from None
