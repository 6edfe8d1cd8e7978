"""The partly pooled, augmented and outlier-robust mean groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.robust import norms

import panelformula as pfm
from panelformula.mean.robust_mean import robust_mean

P, INCOME = "log(price / cpi)", "log(ndi / cpi)"
DEMAND = f"log(sales) ~ {P} + {INCOME}"
DYNAMIC = f"log(sales) ~ lag(log(sales)) + {P}"


def fit(formula, data, cov_type=None, **options):
    return pfm.panel(formula, data, "state", "year", **options).fit(cov_type)


def columns(data):
    logs = np.log(data[["price", "ndi"]].div(data["cpi"], axis=0))
    return logs.assign(y=np.log(data["sales"]), state=data["state"], year=data["year"]).dropna()


def test_values_of_unit_by_unit_regressions_in_r(cigar):
    pooled = fit(f'{DEMAND} | cce() | mean_group(pool=["{P}"])', cigar)
    assert_allclose(pooled.params, [-0.52550524, 0.409909521])
    augmented = fit(f"{DEMAND} | mean_group(augmented=True)", cigar, "nonparametric")
    assert_allclose(augmented.params, [-0.402527149, 0.161564526])
    assert_allclose(augmented.bse, [0.023879836, 0.0628428579])
    assert_allclose(augmented.loadings["common process"].mean(), 0.915564966)


def test_partly_pooled_slopes_are_a_regression_with_interactions(cigar_gaps):
    data = cigar_gaps.query("state < 20")
    results = fit(f'{DEMAND} | mean_group(pool="log(price/cpi)")', data, weights="pop")
    table = columns(data)
    dummies, roots = pd.get_dummies(table["state"]).to_numpy(float), data["pop"][table.index] ** 0.5
    design = np.column_stack([table["price"], dummies, dummies * table[["ndi"]].to_numpy()])
    slopes = np.linalg.lstsq(design * roots.to_numpy()[:, None], table["y"] * roots)[0]
    assert_allclose(results.params[P], slopes[0])
    assert_allclose(results.unit_params[["Intercept", INCOME]].T.to_numpy().ravel(), slopes[1:])
    rows = data.loc[table.index]
    assert_allclose(results.predict(rows), design @ slopes)


def test_the_partly_pooled_covariance_is_the_jackknifes(cigar):
    formula, data = f'{DEMAND} | fe(entity) | mean_group(pool=["{P}"])', cigar.query("state < 30")
    default, jackknife = fit(formula, data), fit(formula, data, "jackknife")
    # They differ only in their centre: the mean of the refits, or the full fit.
    assert_allclose(default.bse[P], jackknife.bse[P], rtol=1e-3)
    assert_allclose(default.cov_params(), jackknife.cov_params(), rtol=0.05)


def test_a_pooled_dummy_need_not_vary_in_every_unit(cigar):
    data = cigar.assign(ban=1.0 * (cigar["state"] < 12) * (cigar["year"] > 75 + cigar["state"]))
    assert fit(f"{DEMAND} + C(ban) | mean_group(pool=['C(ban)'])", data).n_entities == 46
    data["ban"] *= data["state"] == 1
    with pytest.raises(pfm.EstimationError, match="rests on 1 alone"):
        fit(f"{DEMAND} + ban | mean_group(pool=[ban])", data)


def test_the_jackknife_corrects_pooled_and_own_slopes(cigar):
    formula = f'{DYNAMIC} | mean_group(pool=["lag(log(sales))"])'
    whole, *halves = (fit(formula, cigar, subset=s) for s in (None, "year <= 78", "year > 78"))
    expected = 2 * whole.params - (halves[0].params + halves[1].params) / 2
    assert_allclose(whole.bias_corrected().params, expected)


def test_the_common_process_is_xtmgs_differenced_dummies(cigar_gaps):
    results = fit(f"{DEMAND} | mean_group(augmented=True)", cigar_gaps)
    table = columns(cigar_gaps)
    table = table.join(pd.get_dummies(table["year"], dtype=float).iloc[:, 1:])
    earlier = table.assign(year=table["year"] + 1).set_index(["state", "year"])
    changes = (table.set_index(["state", "year"]) - earlier).dropna()
    process = np.append(0, np.linalg.lstsq(changes.drop(columns="y"), changes["y"])[0][2:])
    assert_allclose(results.factors["common process"], process, atol=1e-10)

    imposed = fit(f"{DEMAND} | mean_group(augmented=imposed)", cigar_gaps)
    net = cigar_gaps.assign(sales=cigar_gaps["sales"] / np.exp(process[cigar_gaps["year"] - 63]))
    assert_allclose(imposed.params, fit(f"{DEMAND} | fe(entity) | mean_group()", net).params)


@pytest.mark.parametrize("option", ["True", "imposed"])
def test_the_augmented_covariance_follows_the_jackknife_of_both_steps(cigar_gaps, option):
    formula = f"{DEMAND} | mean_group(augmented={option})"
    default, jackknife = (fit(formula, cigar_gaps, own).bse for own in (None, "jackknife"))
    assert_allclose(default, jackknife, rtol=0.1)


def test_the_robust_mean_solves_the_biweights_equation():
    values = np.append(np.random.default_rng(0).normal(size=200), [9.0, 12.0, 15.0])
    (mean,), spread = robust_mean(values[:, None], np.full(203, 1 / 203))
    scale, biweight = stats.median_abs_deviation(values) / 0.6745, norms.TukeyBiweight()
    scores, slopes = (own((values - mean) / scale) for own in (biweight.psi, biweight.psi_deriv))
    assert abs(scores.mean()) < 2e-3
    assert_allclose(stats.sem(spread), scale * stats.sem(scores) / slopes.mean(), rtol=0.01)


@given(st.integers(2, 30), st.integers(0, 999), st.sampled_from([-1e-5, 3.0, 1e6]))
def test_the_robust_mean_is_equivariant(size, seed, scale):
    values, shares = np.random.default_rng(seed).standard_cauchy((size, 2)), np.ones(size) / size
    mean, spread = robust_mean(values, shares)
    moved, moved_spread = robust_mean(scale * (values[::-1] + 7), shares)
    assert_allclose(moved / scale - 7, mean, atol=1e-8)
    assert_allclose(stats.sem(moved_spread), abs(scale) * stats.sem(spread), rtol=1e-6)
    assert (values.min(axis=0) <= mean).all() and (mean <= values.max(axis=0)).all()


def test_corrections_and_long_runs_keep_the_robust_mean(cigar):
    plain, robust = (fit(f"{DYNAMIC} | mean_group(robust={own})", cigar) for own in (False, True))
    for step in (
        lambda own: own,
        lambda own: own.long_run(),
        lambda own: own.bias_corrected("jackknife"),
    ):
        mean, spread = robust_mean(step(plain).unit_params.to_numpy(), np.full(46, 1 / 46))
        assert_allclose(step(robust).params, mean)
        assert_allclose(step(robust).bse, stats.sem(spread))
    assert_allclose(robust.bias_corrected().unit_params, plain.bias_corrected().unit_params)


def test_plug_in_is_the_ratio_of_means(cigar):
    results = fit(f"{DYNAMIC} | cce() | mean_group()", cigar)
    ratio = results.delta_method(f"{P} / (1 - lag(log(sales)))")
    effects = results.long_run("plug-in")
    assert_allclose([effects.params[P], effects.bse[P]], [*ratio.params, *ratio.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (f"{DEMAND} | mean_group(pool=[pop])", "must be one of"),
        (f'{DEMAND} | mean_group(pool=["{P}", "{INCOME}"])', "every regressor"),
        (f"{DEMAND} + state | mean_group(pool=[state])", "state is not identified"),
        (f"{DEMAND} + cpi | cce() | mean_group(pool=[cpi])", "same for all units"),
        (f"{DEMAND} + cpi | mean_group(augmented=True)", "changes in cpi are the same"),
        (f"{DYNAMIC} | mean_group(augmented=True)", "lagged dependent variable"),
        (f"{DEMAND} | fe(time) | mean_group(augmented=True)", "takes the place of time"),
        (f"{DEMAND} | cce() | mean_group(augmented=True)", "least squares without cce"),
        (f"{DEMAND} | mean_group(augmented=yes)", "must be True, False or"),
    ],
)
def test_refusals(cigar, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(formula, cigar)


def test_a_break_in_the_common_process_is_refused(cigar):
    with pytest.raises(pfm.EstimationError, match="both in 81 and just before"):
        fit(f"{DEMAND} | mean_group(augmented=True)", cigar.query("year != 80"))


def fit_production(clauses):
    terms = "log(rgdpna / emp) ~ log(rnna / emp) + log(hc)"
    return pfm.panel(f"{terms} | {clauses}", pfm.datasets.load("pwt"), "isocode", "year").fit()


def test_the_diagnosis_of_an_augmented_fit_offers_averages():
    suggestions = fit_production("mean_group(augmented=True)").diagnose().suggestions
    assert next(iter(suggestions)).endswith("| cce() | mean_group()")


def test_the_warning_of_jumping_averages_quotes_the_partly_pooled_fit():
    plain, balanced = (
        fit_production(f'cce(balance={own}) | mean_group(pool=["log(hc)"])')
        for own in (False, True)
    )
    text = " ".join(note.text for note in plain._notes())
    moves = zip(plain.params, balanced.params, strict=True)
    assert any(f"from {before:.4g} to {after:.4g}" in text for before, after in moves)


@pytest.mark.parametrize("options", ["", ", pool=[z]", ", robust=True"])
def test_one_common_process_for_two_factors_is_doubted(options):
    rng = np.random.default_rng(0)
    factors, loadings = rng.normal(size=(2, 30)).cumsum(axis=1), rng.normal(1, 1, (60, 2))
    index = pd.MultiIndex.from_product([range(60), range(30)], names=["state", "year"])
    for count in (1, 2):
        x, z, errors = rng.normal(size=(3, 60, 30))
        x += loadings[:, :1] * factors[0]  # so the part of this factor that μ misses biases x
        y = x + z + loadings[:, :count] @ factors[:count] + errors
        data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}, index).reset_index()
        results = fit(f"y ~ x + z | mean_group(augmented=True{options})", data)
        assert ("may be too few" in str(results.summary())) == (count == 2)


def test_marginal_effects_keep_the_robust_mean(cigar):
    data = columns(cigar)
    results = fit("y ~ price + ndi | mean_group(robust=True)", data)
    effects = results.get_margeff()
    assert_allclose(effects.params, results.params[1:])
    assert_allclose(effects.bse, results.bse[1:], rtol=1e-6)
    curved = fit("y ~ price + I(price**2) | mean_group(robust=True)", data)
    assert "Plain means" in str(curved.get_margeff().summary())
