"""The robust factor fit, the default's choice of it, and what each factor is said to explain."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.estimators.effects import Effects
from panelformula.estimators.robust_factors import fit_robust
from panelformula.numerics.factor_likelihood import FactorLikelihood
from panelformula.simulate import factor_panel

ROBUST = 'factors(2, method="robust")'
EFFECTS = ["", "| fe(entity)", "| fe(time)", "| fe(entity, time)", "| fe(entity, trend)"]


@pytest.fixture(scope="module")
def growth():
    output = pfm.datasets.load("pwt").set_index(["isocode", "year"])["rgdpna"].sort_index()
    return np.log(output).groupby("isocode").diff().dropna().to_frame("y")


def ragged(seed=0, n_entities=24, n_periods=24):
    """Return a panel with heavy tails, in which a third of the units enter late."""
    data = factor_panel(n_entities, n_periods, n_factors=2, errors="heavy-tailed", seed=seed)
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    return data[(entity % 3 > 0) | (time > entity % 12)]


def explained(series, factors):
    fitted = np.linalg.lstsq(factors.assign(constant=1.0), series)
    return 1 - fitted[1][0] / (series.var(ddof=0) * len(series))


def test_the_likelihood_ends_where_its_equations_hold_unit_by_unit_and_period_by_period():
    panel = pfm.panel("y ~ x - 1", ragged())._panel
    constant = np.full((panel.n_periods, 1), panel.n_periods**-0.5)
    likelihood = FactorLikelihood(panel.y, panel.x, panel.mask, constant, False, 2)
    fit, converged = likelihood.maximise([np.zeros(1)], 500, tolerance=1e-10)
    assert converged
    basis, rest = np.hstack([constant, fit.factors]), panel.y - fit.coefficients * panel.x[0]
    prior, doubts = np.diag([0.0, 1, 1]), []
    for unit, weights in enumerate(fit.weights):
        doubts.append(np.linalg.inv(basis.T * weights @ basis + prior))
        own = doubts[-1] @ (basis.T * weights @ rest[unit] + [0, *fit.mean_loading])
        assert_allclose(own[1:], fit.loadings[unit], atol=1e-6)
        assert_allclose((rest[unit] - basis @ own) * panel.mask[unit], fit.resid[unit], atol=1e-6)
    doubts, scores = np.array(doubts), fit.weights * fit.resid
    assert np.vdot(scores, panel.x[0]) == pytest.approx(0, abs=1e-5)
    gaps = np.vstack([fit.loadings - fit.mean_loading, fit.mean_loading])
    assert_allclose(gaps.T @ gaps / 24 + doubts[:, 1:, 1:].mean(axis=0), np.eye(2), atol=1e-6)

    second = fit.loadings[:, :, None] * fit.loadings[:, None, :] + doubts[:, 1:, 1:]
    for period, (weights, row) in enumerate(zip(fit.weights.T, basis, strict=True)):
        pull = weights @ (doubts[:, 1:] @ row)
        assert_allclose(scores[:, period] @ fit.loadings, pull, atol=1e-5)
        inverse = np.linalg.inv(np.tensordot(weights, second, axes=1))
        squares = fit.resid[:, period] ** 2 + doubts @ row @ row
        squares += np.sum(fit.loadings @ inverse * fit.loadings, axis=1)
        student = 5 / (4 * fit.variances + squares) * panel.mask[:, period]
        assert_allclose(weights, student, rtol=1e-5)


@pytest.mark.parametrize("effects", EFFECTS)
def test_slopes_are_least_squares_given_the_factors(effects):
    data = ragged()
    results = pfm.panel(f"y ~ x {effects} | {ROBUST}", data).fit()
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    units, factors = pd.get_dummies(entity).to_numpy(float), results.factors.loc[time].to_numpy()
    columns = [data[["x"]], *(units * factor[:, None] for factor in factors.T)]
    columns += [units] * ("entity" in effects) + [pd.get_dummies(time)] * ("time" in effects)
    columns += [units * time.to_numpy()[:, None]] * ("trend" in effects)
    design = np.hstack([*columns, np.ones((len(data), int(not effects)))]).astype(float)
    coefficients = np.linalg.lstsq(design, data["y"])[0]
    assert results.converged
    assert results.params["x"] == pytest.approx(coefficients[0])
    assert_allclose(results.resid, data["y"] - design @ coefficients, atol=1e-7)
    assert_allclose(results.predict(data), results.fittedvalues, atol=1e-8)
    assert_allclose(results.factors.T @ results.factors / 24, np.eye(2), atol=1e-9)


def test_the_factors_error_reaches_the_slope_as_its_linear_expansion_says():
    # The regressor has a factor of its own, with the response's loadings, so the error matters.
    rng = np.random.default_rng(0)
    loadings, (factor, other) = rng.normal(0, 2, 60), rng.standard_normal((2, 40))
    x = np.outer(loadings, other) + rng.standard_normal((60, 40))
    index = pd.MultiIndex.from_product([range(60), range(40)], names=["entity", "time"])
    panel = pfm.panel("y ~ x", pd.DataFrame({"y": 0.0, "x": x.ravel()}, index))._panel
    slopes, errors, plain = [], [], []
    for _ in range(60):
        y = x + np.outer(loadings, factor) + rng.standard_normal(x.shape)
        estimate, _ = fit_robust(replace(panel, y=y), Effects(entity=True), 1)
        slopes.append(estimate.params[0])
        errors.append(np.linalg.norm(estimate.scores.influence()))
        plain.append(np.linalg.norm(estimate.scores.design.influence()))
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.25)
    assert np.mean(plain) < 0.6 * np.std(slopes)


@given(seed=st.integers(0, 1000), effects=st.sampled_from(EFFECTS))
def test_order_labels_and_units_do_not_matter(seed, effects):
    data = ragged(seed, 15, 18).reset_index()
    other = data.assign(entity=-data["entity"], y=data["y"] * 1e5, x=data["x"] / 1e3)
    first, second = (
        pfm.panel(f"y ~ x {effects} | {ROBUST}", frame, "entity", "time").fit()
        for frame in (data, other.sample(frac=1, random_state=0))
    )
    assert second.params["x"] == pytest.approx(first.params["x"] * 1e8, rel=1e-4)
    assert second.bse["x"] == pytest.approx(first.bse["x"] * 1e8, rel=1e-3)


@pytest.mark.parametrize("clause", ["", "| mean_group()", "| quantile(0.5)"])
def test_a_few_noisy_units_do_not_capture_the_factors(clause):
    data = factor_panel(40, 40, n_factors=2, seed=1)
    noisy = data.index.get_level_values(0) <= 2
    data.loc[noisy, "y"] += np.random.default_rng(0).normal(0, 15, noisy.sum())
    plain, robust = (
        pfm.panel(f"y ~ x | fe(entity) | {factors} {clause}", data).fit()
        for factors in ("factors(2)", ROBUST)
    )
    for factor in np.transpose(data.attrs["factors"]):
        assert explained(pd.Series(factor), robust.factors) > 0.9
        assert explained(pd.Series(factor), plain.factors) < 0.6
    text = " ".join(str(plain.summary()).split())
    assert "factor1 is dominated by" in text and 'method="robust"' in text
    assert "dominated by" not in str(robust.summary())
    assert "robust factors" in robust.summary().title and "robust" not in plain.summary().title


def test_strength_is_what_each_further_factor_adds_to_the_units_regressions():
    data = ragged()
    results = pfm.panel('y ~ 1 | fe(entity) | factors(2, method="least-squares")', data).fit()
    left = []
    for _, own in data["y"].groupby(level=0):
        series = results.factors.loc[own.index.get_level_values(1)].to_numpy()
        series = np.column_stack([np.ones(len(own)), series])
        left.append([np.linalg.lstsq(series[:, :kept], own)[1][0] for kept in (1, 2, 3)])
    left = np.array(left)
    gains, strength = -np.diff(left), results.factor_strength
    assert_allclose(strength["share_explained"], gains.sum(axis=0) / left[:, 0].sum())
    assert_allclose(strength["median_unit_share"], np.median(gains / left[:, :1], axis=0))
    assert_allclose(strength["effective_units"], gains.sum(axis=0) ** 2 / (gains**2).sum(axis=0))
    assert "effective_units" in str(results.summary())


@pytest.mark.parametrize("effects", ["", "| fe(entity)"])
def test_the_default_finds_the_world_recessions(growth, effects):
    results = pfm.panel(f"y ~ 1 {effects} | factors(2)", growth).fit()
    assert "robust fit, because" in " ".join(str(results.summary()).split())
    assert explained(growth["y"].groupby("year").median(), results.factors) > 0.75
    assert results.factors["factor1"].idxmin() == 2009


@pytest.mark.parametrize("count", [1, 3])
def test_held_out_growth_is_predicted_as_well_as_by_two_way_effects(growth, count):
    hidden = np.random.default_rng(0).random(len(growth)) < 0.1
    errors = [
        pfm.panel(formula, growth[~hidden]).fit().predict(growth[hidden]) - growth["y"][hidden]
        for formula in (f"y ~ 1 | fe(entity) | factors({count})", "y ~ 1 | fe(entity, time)")
    ]
    assert np.sqrt(np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2)) < 1.05


@pytest.mark.parametrize("clause", ["", "| mean_group()", "| quantile(0.5)"])
def test_predictions_before_a_country_enters_are_sensible(growth, clause):
    results = pfm.panel(f"y ~ 1 | fe(entity) | factors(3, method=robust) {clause}", growth).fit()
    cells = pd.MultiIndex.from_product([results.loadings.index, results.factors.index])
    unseen = results.predict(pd.DataFrame(index=cells.difference(growth.index))).abs()
    assert unseen.max() < results.fittedvalues.abs().max()
    assert unseen.quantile(0.99) < 0.15


@pytest.mark.parametrize("clause", ["", "| quantile(0.5)"])
def test_resamples_refit_the_chosen_estimator(growth, clause):
    data = growth.assign(x=np.random.default_rng(0).standard_normal(len(growth)))
    chosen, named = (
        pfm.panel(f"y ~ x | fe(entity) | {factors} {clause}", data).fit()
        for factors in ("factors(2)", ROBUST)
    )
    # On the complete countries alone, a fresh choice would be least squares.
    panel = chosen.model._panel
    complete = panel.select(units=panel.mask.all(axis=1))
    assert_allclose(chosen.params, named.params)
    assert_allclose(chosen._estimator(complete).params, named._estimator(complete).params)
    assert chosen._estimator(complete).robust_factors


def test_least_squares_stays_where_it_is_well_defined(cigar_gaps, growth):
    empluk, complete = pfm.datasets.load("empluk"), growth["y"].unstack().dropna().stack()
    cases = [
        ("log(sales) ~ log(price / cpi) | fe(entity, time)", (cigar_gaps, "state", "year")),
        ("wage ~ emp", (empluk, "firm", "year")),
        ("log(emp) ~ log(wage) + log(capital) | fe(entity)", (empluk, "firm", "year")),
        ("y ~ 1 | fe(entity)", (complete.to_frame("y"),)),
    ]
    for formula, data in cases:
        default, named = (
            pfm.panel(f"{formula} | factors(2{option})", *data).fit()
            for option in ("", ', method="least-squares"')
        )
        assert default.ssr == named.ssr


def test_a_diverging_search_points_to_the_robust_fit(growth):
    formula = 'y ~ lag(y) | fe(entity) | factors(3, method="least-squares")'
    with pytest.warns(pfm.ConvergenceWarning, match='no minimum.*method="robust"') as caught:
        pfm.panel(formula, growth).fit(max_iter=30)
    assert not any("max_iter" in str(warning.message) for warning in caught)


def test_an_iteration_limit_and_an_unknown_method_are_reported():
    with pytest.warns(pfm.ConvergenceWarning, match="robust factors did not converge"):
        assert not pfm.panel(f"y ~ x | {ROBUST}", ragged()).fit(max_iter=1).converged
    with pytest.raises(pfm.FormulaError, match="least-squares"):
        pfm.panel('y ~ x | factors(2, method="pca")', ragged())


def test_constant_units_and_an_exact_fit_do_no_harm():
    rng = np.random.default_rng(0)
    y = np.outer(rng.standard_normal(20), rng.standard_normal(15))
    y[:3] = 0
    data = pd.DataFrame(y).stack().to_frame("y").iloc[:-4]
    results = pfm.panel('y ~ 1 | fe(entity) | factors(1, method="robust")', data).fit()
    assert_allclose(results.resid, 0, atol=1e-4)


def test_a_regressor_that_shares_the_outliers_is_named(growth):
    spikes = pfm.panel('y ~ 1 | fe(entity) | factors(2, method="least-squares")', growth).fit()
    x = spikes.fittedvalues + np.random.default_rng(0).normal(0, 0.03, len(growth))
    with pytest.warns(pfm.InferenceWarning, match="Discounting outliers.* x "):
        pfm.panel("y ~ x | fe(entity) | factors(2)", growth.assign(x=x, y=growth["y"] + x)).fit()
