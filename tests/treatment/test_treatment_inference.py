"""Standard errors, cross-validation and tests, against refits made one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import panelformula as pfm
from panelformula.treatment import imputation

TWO_WAY = "treatment(d) | fe(entity, time)"
GSC = f"{TWO_WAY} | factors(2)"
SMOOTH = [
    TWO_WAY,
    GSC,
    'treatment(d, donors="untreated") | fe(entity, time) | factors(2)',
    "treatment(d) | cce()",
]


def fit(clauses, data, terms="y ~ x", **options):
    weights = "w" if "w" in data else None
    return pfm.panel(f"{terms} | {clauses}", data, "entity", "time", weights=weights).fit(**options)


@pytest.mark.filterwarnings("error::panelformula.InferenceWarning")
@pytest.mark.parametrize("clauses", SMOOTH)
def test_the_jackknife_equals_refits_without_each_unit(draw, clauses):
    data = draw(missing=0.05, noise=0.3).eval("w = exp(sin(entity) + sin(entity * time) / 2)")
    left = np.array([fit(clauses, data[data["entity"] != j]).params["ATT"] for j in range(16)])
    variance = sum((len(group) - 1) * group.var() for group in (left[:4], left[4:]))
    error = fit(clauses, data, cov_type="jackknife").bse["ATT"]
    assert error == pytest.approx(np.sqrt(variance), rel=1e-3)


@pytest.mark.parametrize("clauses", SMOOTH)
def test_newton_steps_stand_in_for_refits(draw, clauses, monkeypatch):
    # With a constant effect and few controls, the common parts give much of the variance.
    data = draw(n=90, treated=45, missing=0.05).eval("y = y - effect")
    monkeypatch.setattr(imputation, "MOST_REFITS", 20)
    linear = fit(clauses, data)
    assert "linearised" in str(linear)
    errors = linear.bse, linear.event_study().loc[0:, "std_error"]
    monkeypatch.setattr(imputation, "MOST_REFITS", 100)
    exact = fit(clauses, data)
    assert_allclose(errors[0], exact.bse, rtol=0.05)
    assert_allclose(errors[1], exact.event_study().loc[0:, "std_error"], rtol=0.05)


def test_one_treated_unit_takes_scaled_placebos(draw):
    data = draw(treated=1)
    results, controls = fit(GSC, data), data[data["entity"] > 0]
    is_late = controls["time"] >= 12
    placebos = [
        fit(GSC, controls.assign(d=is_late & (controls["entity"] == j))).resid[j].to_numpy()
        for j in range(1, 16)
    ]
    gaps = np.array([*placebos, results.resid[0]])
    squares = np.sum(gaps[:, :12] ** 2, axis=1)
    variances = squares + 2 * np.median(squares) / 9
    spread = np.mean(gaps[:-1, 12:].mean(axis=1) ** 2 * variances[-1] / variances[:-1])
    left = [fit(GSC, data[data["entity"] != j]).params["ATT"] for j in range(1, 16)]
    assert results.cov_type == "placebo"
    assert results.bse["ATT"] == pytest.approx(np.sqrt(spread + 14 * np.var(left)), rel=1e-3)
    assert_allclose(results.effects_by_unit().iloc[0, 2:4], results.conf_int().loc["ATT"])
    chosen = fit(f'{TWO_WAY} | factors("auto", max_factors=2)', data).cross_validation
    assert chosen.loc[2, "mspe"] == pytest.approx(np.mean(gaps[:-1, 12:] ** 2), rel=1e-3)


def test_event_times_with_few_units_take_placebos(draw):
    data = draw(n=40, treated=16)
    default, placebo, jackknife = (
        fit(GSC, data, cov_type=name).event_study() for name in (None, "placebo", "jackknife")
    )
    assert default.loc[0:, "n_units"].tolist() == [16, 16, 16, 12, 8, 4]
    assert_allclose(default.loc[0:3], jackknife.loc[0:3])
    assert_allclose(default.loc[4:], placebo.loc[4:])


def test_serial_correlation_fools_leave_one_out_but_not_placebos(draw):
    counts = {"placebo": [], "leave-one-out": []}
    for seed in range(8):
        data = draw(n=40, treated=5, t=30, noise=0, seed=seed)
        shocks = np.random.default_rng(100 + seed).standard_normal((40, 30))
        data["y"] += signal.lfilter([1], [1, -0.7], shocks).ravel() - 2 * data["x"]
        for name, chosen in counts.items():
            clauses = f'{TWO_WAY} | factors("auto", criterion="{name}", max_factors=4)'
            chosen.append(fit(clauses, data, "y ~ 1").n_factors)
    assert counts["placebo"].count(2) >= 6
    assert counts["leave-one-out"].count(2) <= 3


def test_each_candidate_shows_the_effect_of_its_own_fit(draw):
    data = draw()
    data = data[(data["entity"] > 0) | (data["time"] > 8)]
    table = fit(f'{TWO_WAY} | factors("auto", max_factors=3)', data).cross_validation
    own = [fit(f"{TWO_WAY} | factors({count})", data).params["ATT"] for count in range(4)]
    assert_allclose(table["ATT"], own)


def test_cross_validation_shrinks_strong_factors_little(draw):
    results = fit(f'{TWO_WAY} | factors("auto", method="nuclear")', draw(noise=0.3))
    table = results.cross_validation
    assert table["mspe"].idxmin() < 0.1
    assert table["ATT"].iloc[0] == pytest.approx(fit(TWO_WAY, draw(noise=0.3)).params["ATT"])


def test_matrix_completion_counts_its_distance_from_least_squares_as_bias(draw):
    data = draw(noise=0.3)
    # The treated units load heavily on a trend, so shrinking it leaves a gap that is no effect.
    loadings = np.where(data["entity"] < 4, 4, np.cos(data["entity"]))
    data["y"] += loadings * data["time"] / 3
    clauses = f'{TWO_WAY} | factors("auto", method="nuclear", shrinkage=0.1)'
    plain, rival = fit(clauses, data, cov_type="placebo"), fit(f'{TWO_WAY} | factors("auto")', data)
    with pytest.warns(pfm.InferenceWarning, match="bias of the shrinkage"):
        results = fit(clauses, data)
    bias = plain.params["ATT"] - rival.params["ATT"]
    assert results.bse["ATT"] ** 2 == pytest.approx(plain.bse["ATT"] ** 2 + bias**2)
    truth = data.loc[data["d"] == 1, "effect"].mean()
    assert results.conf_int().loc["ATT"].iloc[0] < truth < plain.conf_int().loc["ATT"].iloc[0]


def test_pretrends_are_measured_in_periods_that_the_fit_has_not_seen(draw):
    data = draw(noise=0.05)
    is_early = (data["entity"] < 4) & (data["time"] - data["entity"]).between(9, 11)
    results = fit(GSC, data.assign(y=data["y"] + is_early))
    test = results.test_pretrends()
    assert results.event_study().loc[-3:-1, "estimate"].mean() < 0.8
    assert test.gap == pytest.approx(1, abs=0.05)
    assert test.table.index.tolist() == [-3, -2, -1]
    by_hand = fit(GSC, data.assign(y=data["y"] + is_early, d=is_early)[data["d"] == 0])
    assert test.statistic == pytest.approx(by_hand.tvalues["ATT"])
    with pytest.raises(pfm.EstimationError, match="Hold out fewer"):
        results.test_pretrends(14)


@pytest.mark.parametrize("value", [0, 3.5, 40])
def test_the_conformal_test_shifts_the_residuals(draw, value):
    data = draw(treated=1)
    y = (data["y"] - value * data["d"]).to_numpy().reshape(16, 18)
    resid = y[0] - y[1:].mean(axis=0)
    sums = np.array([np.abs(np.roll(resid - resid.mean(), k)[12:]).sum() for k in range(18)])
    test = fit(TWO_WAY, data, "y ~ 1").test_effect("conformal", value=value)
    assert test.pvalue == np.mean(sums >= sums[0])
