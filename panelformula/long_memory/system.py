"""Each unit's slopes, endogeneity and memory orders: Ergemen (2015), chapter 2."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning, list_some
from panelformula.estimators.estimate import Note
from panelformula.long_memory.equations import MIN_GAP, Equation, System
from panelformula.long_memory.estimate import (
    MemoryEstimate,
    average_units,
    convergence_notes,
    level_fit,
    unit_search_notes,
)
from panelformula.long_memory.exposure import with_exposures
from panelformula.long_memory.sample import MemoryOptions, prepare_sample
from panelformula.long_memory.vector_autoregression import var_coefficients
from panelformula.numerics.arrays import Booleans, Floats, invert_gram, unit_cross_products
from panelformula.numerics.fractional import fractional_weights
from panelformula.numerics.unit_regressions import mix_units, squares

_WEAK = 2.0  # |ϑ − d| within this many standard errors leaves β weakly identified
_BIAS_NOTE = Note(
    "The units' estimates are biased by a fraction of their standard errors, which averaging does "
    "not remove, so the intervals of the means are too narrow. The units' own intervals are valid "
    "for β. For the error's memory they cover too rarely, above all with few units, ar= or a "
    "persistent factor.",
    InferenceWarning,
)


def fit_memory_system(panel: PanelData, options: MemoryOptions) -> MemoryEstimate:
    """Estimate ϑ from each regressor, then each unit's d, β and ρ, and average the units."""
    sample = prepare_sample(panel, options)
    terms, length = sample.panel.names, sample.mask.shape[1]
    if not terms:
        raise EstimationError("The system has no regressor left; add one, or drop system=True.")
    series, df = sample.defactored(fractional_weights(np.array([options.prewhiten]), length))
    system = System(
        series, sample.mask & (np.arange(length) > options.ar), df - options.ar, options
    )

    searches = [system.search_regressor(k + 1) for k in range(len(terms))]
    theta = np.column_stack([search.theta[:, 0] for search in searches])
    searches.insert(0, system.search_response(theta))
    orders = np.column_stack([searches[0].theta, theta])
    equations = _equations(system, orders)
    if options.newton:
        orders = np.clip(orders + _newton_step(equations), *options.bounds)
        equations = _equations(system, orders)

    count = len(terms) * (1 + options.endogenous)  # β, then ρ
    unit_params = np.hstack([equations[0].coefs[:, :count], orders])
    passed_on = _order_influence(equations)
    unit_cov = _sandwich(system, equations[0], passed_on, count)
    gaps, _, statistics = gap_statistics(unit_params, unit_cov, len(terms))
    weak = (np.abs(statistics) < _WEAK).any(axis=1)
    if options.common_memory:
        unit_params, unit_cov, influence = _at_common_orders(system, orders, unit_cov, count)
        params = unit_params.mean(axis=0)
        equations = _equations(system, np.tile(params[count:], (len(orders), 1)))
        # The average orders have 1/N of a unit's variance.
        passed_on, gaps = passed_on / np.sqrt(len(orders)), gaps.mean(axis=0, keepdims=True)
    else:
        undefined = _coincide(orders, options)
        unit_params[undefined, :count] = unit_cov[undefined, :count, :count] = np.nan
        params, influence = average_units(unit_params)

    rivals = np.array([search.rival for search in searches])
    flags = pd.DataFrame(
        {
            "at_bound": np.any([search.at_bound for search in searches], axis=0),
            "rival_memory": rivals[(~np.isnan(rivals)).argmax(axis=0), np.arange(len(orders))],
            "weak": weak & options.endogenous,
        },
        index=sample.panel.entities,
    )
    converged = all(search.converged for search in searches)
    notes = sample.notes + convergence_notes(converged, options)
    notes += unit_search_notes(flags, options, loud=True)
    notes += _identification_notes(flags, unit_params, options)
    slopes = np.where(np.isnan(unit_params), params, unit_params)[:, : len(terms)]
    rho = [f"rho[{name}]" for name in terms if options.endogenous]
    estimate = MemoryEstimate(
        **level_fit(sample, slopes, orders[:, :1], sample.averages),
        names=(*terms, *rho, "memory", *(f"memory[{name}]" for name in terms)),
        params=params,
        unit_params=unit_params,
        unit_cov=unit_cov,
        mean_group=True,
        shocks="cce" if options.n_factors else "none",
        converged=converged,
        notes=(*notes, _BIAS_NOTE),
        options=options,
        influence=influence,
        model_cov=None,
        flags=flags,
        autoregression=var_coefficients(system, sample.panel, equations, passed_on, gaps),
    )
    return with_exposures(estimate, sample)


def gap_statistics(
    unit_params: Floats, unit_cov: Floats, n_regressors: int
) -> tuple[Floats, Floats, Floats]:
    """Return ϑ − d, its standard error and their ratio, (N, K) each."""
    contrast = np.hstack([-np.ones((n_regressors, 1)), np.eye(n_regressors)])
    last = slice(-n_regressors - 1, None)
    gaps = unit_params[:, last] @ contrast.T
    errors = np.sqrt(np.einsum("ka,nab,kb->nk", contrast, unit_cov[:, last, last], contrast))
    return gaps, errors, gaps / errors


def _equations(system: System, orders: Floats) -> list[Equation]:
    regressors = [system.regressor_equation(k, orders) for k in range(1, orders.shape[1])]
    return [system.response_equation(orders), *regressors]


def _coincide(orders: Floats, options: MemoryOptions) -> Booleans:
    """Flag the units whose d equals a ϑ, as when both sit at one bound: only β + ρ exists."""
    equal = (np.abs(orders[:, 1:] - orders[:, :1]) < MIN_GAP).any(axis=1) & options.endogenous
    if (~equal).sum() < min(2, len(equal)):
        raise EstimationError(
            "The memories of the error and the regressor coincide, so β cannot be told from ρ. "
            "If they sit at a bound, widen bounds= and raise prewhiten=; or use endogenous=False."
        )
    return equal


def _newton_step(equations: list[Equation]) -> Floats:
    """Return the Newton step −H⁻¹h. The first residual is net of the others, so Ω is diagonal."""
    size, n_units, _ = equations[0].derivatives.shape
    hessian, gradient = np.zeros((n_units, size, size)), np.zeros((n_units, size, 1))
    for equation in equations:
        scale = np.sqrt(squares(equation.resid))[:, None]
        slopes = equation.concentrated()[0] / scale
        hessian += unit_cross_products(slopes, slopes)
        gradient += unit_cross_products(slopes, equation.resid[None] / scale)
    return -(invert_gram(hessian) @ gradient)[..., 0]


def _order_influence(equations: list[Equation]) -> Floats:
    """Return each period's contribution to the error of (d, ϑ), as (K + 1, N, L).

    The equations are solved in turn, so errors pass from ϑ to d. This stands in for the matrices
    of the thesis's appendix 2.8.4, which are misprinted.
    """
    orders = np.zeros(equations[0].derivatives.shape)
    for k, equation in [*enumerate(equations)][::-1]:
        slopes, _ = equation.concentrated()
        passed_on = np.einsum("nt,knt->nk", slopes[k], slopes)
        score = slopes[k] * equation.resid + np.einsum("nk,knt->nt", passed_on, orders)
        orders[k] = -score / passed_on[:, k, None]
    return orders


def _sandwich(system: System, first: Equation, orders: Floats, count: int) -> Floats:
    """Return the joint covariance of (β, ρ, d, ϑ), as the squares of each period's influence."""
    influence = np.concatenate([first.influence(orders)[:count], orders])
    return unit_cross_products(influence, influence) * system.inflation(first)[:, None, None]


def _at_common_orders(
    system: System, orders: Floats, own_cov: Floats, count: int
) -> tuple[Floats, Floats, Floats]:
    """Refit β and ρ at the average orders; return the estimates, covariances and influences."""
    common, spread = average_units(orders)
    _coincide(common[None], system.options)
    equation = system.response_equation(np.tile(common, (len(orders), 1)))
    coefs, response = equation.coefs[:, :count], equation.concentrated()[1][:, :count]
    direct = mix_units(equation.regressors, equation.bread[..., :count]) * equation.resid
    factor = system.used.sum(axis=1) / (system.df - len(equation.regressors))

    own = own_cov[:, count:, count:]
    passed_on = response @ own.mean(axis=0) @ response.swapaxes(1, 2) / len(own)
    cross = response @ own / len(own)
    top = unit_cross_products(direct, direct) * factor[:, None, None] + passed_on
    unit_cov = np.block([[top, cross], [cross.swapaxes(1, 2), own]])
    influence = average_units(coefs)[1] + spread @ response.mean(axis=0).T
    return np.hstack([coefs, orders]), unit_cov, np.hstack([influence, spread])


def _identification_notes(
    flags: pd.DataFrame, unit_params: Floats, options: MemoryOptions
) -> tuple[Note, ...]:
    notes = []
    if len(undefined := flags.index[np.isnan(unit_params[:, 0])]):
        text = (
            f"In {len(undefined)} unit(s) ({list_some(undefined)}) the two memories coincide, so "
            "β and ρ are missing, and left out of their means."
        )
        notes.append(Note(text, InferenceWarning))
    if len(weak := flags.index[flags["weak"]]) and not options.common_memory:
        text = (
            f"The slope is weakly identified in {len(weak)} of {len(flags)} units "
            f"({list_some(weak)}), whose two memories are within {_WEAK:g} standard errors. Such "
            "slopes have heavy tails: compare the median, or use common_memory=True or "
            "endogenous=False."
        )
        notes.append(Note(text, InferenceWarning))
    return tuple(notes)
