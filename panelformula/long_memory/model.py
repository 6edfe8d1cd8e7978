"""Panels whose errors are fractionally integrated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.inference.covariance import CovarianceOptions
from panelformula.long_memory.hypotheses import allow_for_unequal_memories
from panelformula.long_memory.inference import memory_covariance, widened_by_jackknife
from panelformula.long_memory.regression import fit_choosing_factors, fit_memory_regression
from panelformula.long_memory.results import LongMemoryResults
from panelformula.long_memory.sample import WIDEST_BOUNDS, MemoryOptions, default_bounds
from panelformula.long_memory.system import fit_memory_system
from panelformula.numerics.arguments import check_choice, check_flag, check_integer, check_number
from panelformula.numerics.interval_search import MAX_ITER, Bounds
from panelformula.results.model import Endog, Exog, PanelModel

_FACTOR_METHODS = ("least-squares", "robust")
_MAX_AR = 12
_MIN_CLUSTERS = 5


class LongMemory(PanelModel):
    """A panel whose errors are fractionally integrated, with fixed effects and common factors.

    The model is y_it = α_i + x_it'β_i + γ_i'f_t + u_it with (1 − L)^δ ψ(L) u_it = ε_it, from
    Ergemen (2015, chapter 1). The memory δ is estimated, so no pretest for a unit root is needed.
    With ``system`` the regressors have their own memory ϑ, and their shocks may be correlated
    with ε (chapter 2). Units may start and end at different dates, but may have no gaps.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`. A regressor that is the same for all units is an observed common
        factor: each unit has its own coefficient on it. The effect of one that is a common path
        times each unit's exposure, such as a treatment dummy, comes from comparing the units.
    method : {"reml", "css", "least-squares", "robust"}, optional
        The estimator of the memory. "css" is Ergemen's conditional sum of squares after
        projection on cross-section averages, and the only one for a system. The default,
        "reml", is a restricted likelihood with estimated factors; its intervals still cover
        when the memory is low or the factor is more persistent than the errors. Its factors are
        principal components, or those of the robust likelihood where these are ill defined;
        "least-squares" and "robust" are "reml" with that choice made.
    ar : int
        The order of ψ, or of the system's vector autoregression; at most 12.
    n_factors : int
        The number of common factors; 0 removes none. Slopes, "css" and systems use the K + 1
        cross-section averages for any positive number.
    bounds : (float, float), optional
        The interval that is searched for each memory, within [−1, 3]. The default is
        (−0.25, 1.75) for "reml" and (0, 1.5) for "css", widened by ``prewhiten`` − 1.
    ar_bound : float
        The limit on the partial autocorrelations of ψ. Without one, a root near one
        imitates a unit of memory.
    prewhiten : float
        The order δ* by which the variables are differenced before the projection. It should
        exceed every memory in the model less 1/4.
    gls : bool
        Estimate the slopes again after whitening by the estimated dynamics.
    system : bool
        Estimate each unit's β, ρ, d and ϑ (chapter 2), and average them.
    newton : bool
        Update the system's memories jointly, by one Newton step.
    common_memory : bool
        Estimate the system's slopes at the average memories, which steadies them when d is
        near ϑ.
    endogenous : bool
        False imposes ρ = 0 on the system.
    effects : sequence of {"entity", "trend"}
        Unit effects are always in the model; "trend" adds a linear trend for each unit.
    mean_group : bool
        Average the units' own estimates instead of pooling.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_velasco(100, 200, memory=0.6, regressor_memory=1)
    >>> pfm.panel("y ~ x | long_memory()", data).fit().params.round(1).to_dict()
    {'x': 1.0, 'memory': 0.6}
    """

    _factor_method: str | None = None
    _extra_grids = 28

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        method: str | None = None,
        ar: int = 0,
        n_factors: int = 1,
        bounds: Sequence[float] | None = None,
        ar_bound: float = 0.9,
        prewhiten: float = 1.0,
        gls: bool = False,
        system: bool = False,
        newton: bool = False,
        common_memory: bool = False,
        endogenous: bool = True,
        effects: str | Sequence[str] = ("entity",),
        mean_group: bool = False,
        **data_options: Any,
    ) -> None:
        if method is None:
            method = "css" if check_flag("system", system) else "reml"
        if method in _FACTOR_METHODS:
            self._factor_method, method = method, "reml"
        if str(n_factors) == "auto":
            raise PanelError(
                "long_memory() needs n_factors as a number. To choose it, fit the differences: "
                'diff(y) ~ 1 | fe(entity) | factors("auto").'
            )
        prewhiten = check_number("prewhiten", prewhiten, 0, WIDEST_BOUNDS[1] - 0.5)
        self._options = MemoryOptions(
            method=check_choice("method", method, ("reml", "css", *_FACTOR_METHODS)),
            ar=check_integer("ar", ar),
            n_factors=check_integer("n_factors", n_factors),
            bounds=_read_bounds(bounds, method, prewhiten),
            ar_bound=check_number("ar_bound", ar_bound, 0, 1),
            prewhiten=prewhiten,
            gls=check_flag("gls", gls),
            system=check_flag("system", system),
            newton=check_flag("newton", newton),
            common_memory=check_flag("common_memory", common_memory),
            endogenous=check_flag("endogenous", endogenous),
            trend=_has_trend(effects),
            mean_group=check_flag("mean_group", mean_group) or system,
        )
        _check_combination(self._options)
        super().__init__(endog, exog, **data_options)
        self._check_terms()

    def _check_terms(self) -> None:
        options, panel = self._options, self._panel.without_intercept()
        if panel.is_dynamic:
            raise PanelError(
                "long_memory() takes no lagged dependent variable; replace its lags by ar=."
            )
        if taken := set(panel.names) & set(options.dynamic_names):
            raise PanelError(f"{taken.pop()!r} names a parameter here; rename that regressor.")
        for name, given in (("system", options.system), ("gls", options.gls)):
            if given and not panel.terms:
                raise PanelError(f"{name}=True needs a regressor; add one, or remove the option.")
        if options.method == "reml" and options.prewhiten != 1 and not panel.terms:
            raise PanelError(
                'prewhiten= acts on slopes and on method="css", and this model has neither. '
                "To search higher memories, use bounds=."
            )
        if options.method == "css" and options.n_factors > len(panel.terms) + 1:
            raise PanelError(
                f"{len(panel.terms) + 1} cross-section average(s) cannot span n_factors="
                f"{options.n_factors}. Add regressors, or use the default method without system=."
            )

    @property
    def title(self) -> str:
        """The estimator's name."""
        options = self._options
        if options.system:
            return "Fractionally integrated system, mean group"
        method = {"reml": "restricted likelihood", "css": "conditional sum of squares"}
        kind = "mean group" if options.mean_group else "pooled"
        return f"Long-memory panel, {kind} ({method[options.method]})"

    def fit(
        self,
        cov_type: str | None = None,
        *,
        small_sample: bool = True,
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        max_iter: int = MAX_ITER,
    ) -> LongMemoryResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            Pooled fits take "clustered" (by unit; the default) or "unadjusted" (from the
            model's information, as published; the default with fewer than 5 + ``n_factors``
            units, and for "css" without regressors). Mean groups and systems take
            "nonparametric". All take "bootstrap". Left unset, and except with "css", it also widens
            pooled errors to the jackknife's, the units' own for changing volatility, and the pooled
            memory's where the units' memories differ.
        small_sample : bool
            Apply the factor N/(N − 1) and use the t distribution, except with "unadjusted".
        replications : int, optional
            Bootstrap draws of whole units; the default is 199.
        seed : int
            Seeds the bootstrap.
        n_jobs : int, optional
            Workers for the bootstrap. They do not change the numbers.
        max_iter : int
            The limit on Newton steps in each search, and on rounds of factor estimation.
        """
        options = replace(
            self._options,
            max_iter=check_integer("max_iter", max_iter, minimum=1),
            robust_errors=self._options.method == "reml" and cov_type is None,
        )
        allowed: tuple[str, ...] = ("clustered", "unadjusted", "bootstrap")
        as_printed = options.method == "css" and not self._panel.without_intercept().terms
        is_narrow = self._panel.n_entities < _MIN_CLUSTERS + options.n_factors
        default = "unadjusted" if as_printed or is_narrow else "clustered"
        if options.mean_group:
            allowed, default = ("nonparametric", "bootstrap"), "nonparametric"
        inference = CovarianceOptions(
            cov_type or default, small_sample, replications=replications, seed=seed, n_jobs=n_jobs
        ).checked(allowed, "this long-memory model", self._panel)
        if options.system:
            fit, estimate = fit_memory_system, fit_memory_system(self._panel, options)
        else:
            fit = fit_memory_regression
            estimate = fit_choosing_factors(self._panel, options, self._factor_method)
        estimator = functools.partial(fit, options=estimate.options)
        covariance = memory_covariance(estimate, inference, estimator, self._panel)
        if small_sample and not is_narrow:
            covariance = widened_by_jackknife(estimate, covariance)
        # With an autoregression, the units' own memories are too biased to compare with.
        is_comparable = options.method == "reml" and not (options.mean_group or options.ar)
        if cov_type is None and is_comparable and not is_narrow:
            covariance = allow_for_unequal_memories(estimate, covariance)
        return self._deliver(LongMemoryResults(self, estimate, covariance, _estimator=estimator))


def _read_bounds(bounds: Any, method: str, prewhiten: float) -> Bounds:
    if bounds is None:
        return default_bounds(method, prewhiten)
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        low, high = (check_number("Each of bounds", bound) for bound in bounds)
        if WIDEST_BOUNDS[0] <= low < high - 0.01 and high <= WIDEST_BOUNDS[1]:
            return low, high
    raise PanelError(
        f"bounds must be a pair (low, high) within {list(WIDEST_BOUNDS)} and more than 0.01 "
        f"apart, such as (0, 1.5), not {bounds!r}."
    )


def _has_trend(names: str | Sequence[str]) -> bool:
    effects = Effects.named(names)
    if effects.time:
        raise PanelError(
            "Time effects are a common factor with equal loadings, which long_memory() removes "
            "already. Use fe(entity) or fe(entity, trend), and count them in n_factors."
        )
    return effects.trend


def _check_combination(options: MemoryOptions) -> None:
    if options.ar > _MAX_AR:
        raise PanelError(f"ar may be at most {_MAX_AR}, not {options.ar}.")
    if options.system:
        if options.method != "css":
            raise PanelError('A system is estimated by method="css" only; remove method=.')
        if options.gls:
            raise PanelError("A system's slopes are GLS estimates already; remove gls=.")
        return
    given = {
        "newton": options.newton,
        "common_memory": options.common_memory,
        "endogenous": not options.endogenous,
    }
    for name in filter(given.get, given):
        raise PanelError(f"{name}= goes with system=True; add that, or remove {name}=.")
