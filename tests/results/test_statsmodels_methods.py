"""Likelihoods, predictions and marginal effects, against statsmodels with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import signal, stats

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


def draw(seed=0, n_units=12, n_periods=15):
    rng = np.random.default_rng(seed)
    i, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    x, z, noise = rng.normal(size=(3, len(i)))
    data = pd.DataFrame({"i": i, "t": t, "x": x + i / 6, "z": np.exp(z / 3), "region": i % 3})
    data = data.assign(w=rng.uniform(1, 9, len(i)), d=1.0 * (rng.random(len(i)) < 0.4))
    data = data.assign(g=rng.choice(list("abc"), len(i)), mean=20 + data["x"] + i / 3 + np.sin(t))
    return data.assign(y=data["mean"] + noise * (1 + i % 2))


@pytest.fixture(scope="module")
def split():
    data = draw().sample(frac=1, random_state=1)
    return data.iloc[12:], data.iloc[:12]


def fit(formula, data, *arguments, weights=None):
    return pfm.panel(formula, data, "i", "t", weights=weights).fit(*arguments)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "dummies", "cov_type"),
    [
        ("", "", "nonrobust"),
        ("", "", "HC1"),
        ("| i", "+ C(i)", "nonrobust"),
        ("| i + t", "+ C(i) + C(t)", "nonrobust"),
        ("| fe(entity, trend(2))", "+ C(i) * (t + I(t**2))", "nonrobust"),
        ("| t + g", "+ C(t) + g", "nonrobust"),
    ],
)
def test_least_squares(split, effects, dummies, cov_type, weights):
    data, new = split
    ours = fit(f"y ~ x + z {effects}", data, cov_type, weights=weights)
    theirs = smf.wls(f"y ~ x + z {dummies}", data, weights=data["w"] if weights else 1.0)
    theirs = theirs.fit(cov_type=cov_type, use_t=True)
    for name in ("llf", "aic", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    expected = theirs.get_prediction(new, weights=new["w"] if weights else 1.0).summary_frame(0.1)
    found = ours.get_prediction(new, weights=weights).summary_frame(0.1)
    pd.testing.assert_frame_equal(found, expected.set_axis(new.index), rtol=1e-7)
    own = (
        theirs.get_prediction().summary_frame().set_axis(pd.MultiIndex.from_frame(data[["i", "t"]]))
    )
    np.testing.assert_allclose(ours.get_prediction().summary_frame(), own.sort_index())


def test_a_mean_group_predicts_as_each_units_own_regression(split):
    data, new = split
    data = data.assign(y=data["y"] + (-1) ** data["t"])  # so that no positive root is found
    found = fit("y ~ x + z | mean_group()", data).get_prediction(new).summary_frame()
    for unit, rows in new.groupby("i"):
        own = smf.ols("y ~ x + z", data[data["i"] == unit]).fit()
        np.testing.assert_allclose(found.loc[rows.index], own.get_prediction(rows).summary_frame())


@pytest.mark.parametrize("clause", ["cce()", "factors(1, method='least-squares')"])
def test_leverages_add_up_to_the_number_of_parameters(clause):
    results = fit(f"y ~ x + z | i | {clause}", draw(), "unadjusted")
    leverages = results.get_prediction().se_mean ** 2 / (results.ssr / results.df_resid)
    assert leverages.sum() == pytest.approx(results.nobs - results.df_resid, abs=1.01)


@pytest.mark.parametrize("clause", ["", "| quantile(0.51)"])
@pytest.mark.parametrize("root", [0, 0.8])
def test_intervals_cover_units_of_unequal_scale(clause, root):
    covered = []
    for seed in range(12):
        data = draw(seed, 40, 30)
        noise = (data["y"] - data["mean"]).to_numpy(copy=True).reshape(40, 30)
        noise[:, 0] /= np.sqrt(1 - root**2)
        data["y"] = data["mean"] + signal.lfilter([1], [1, -root], noise).ravel()
        limits = fit(f"y ~ x | i + t {clause}", data).get_prediction(data).conf_int()
        covered.append(data["mean"].between(limits[0], limits[1]).groupby(data["i"] % 2).mean())
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def test_undetermined_predictions_have_no_errors(split):
    data, new = split
    with pytest.warns(pfm.DataWarning, match="no effect for the unit"):
        found = fit("y ~ x | i + t", data).get_prediction(new.assign(i=[99, *new["i"][1:]]))
    assert list(found.summary_frame().isna().sum(axis=1)) == [6] + [0] * 11
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize("weights", [None, "w"])
def test_quantiles(split, weights):
    data, new = split
    several = fit("y ~ x + z | quantile(0.27, 0.63)", data, weights=weights)
    for tau in several.quantiles:
        own, rows = several[tau], several.augment(data)
        w = rows["w"] if weights else 1.0
        # scipy's κ and scale for the density τ(1 − τ)/σ · exp(−ρ(u)/σ)
        kappa, scale = (
            np.sqrt(tau / (1 - tau)),
            own.check_loss / own.nobs / np.sqrt(tau * (1 - tau)),
        )
        density = stats.laplace_asymmetric.logpdf(rows[f"resid[{tau}]"], kappa, scale=scale / w)
        assert several.aic[tau] == pytest.approx(-2 * density.sum() + 6)
        test = own.t_test(np.column_stack([np.ones(len(new)), new["x"], new["z"]]))
        found = several.get_prediction(new).summary_frame().loc[tau]
        np.testing.assert_allclose(found[["mean", "mean_se"]].T, [test.effect, test.sd])
        np.testing.assert_allclose(several.get_margeff().bse[tau], own.bse[1:], rtol=1e-6)
    with pytest.raises(pfm.PanelError, match="no interval for an observation"):
        own.get_prediction().conf_int(obs=True)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("method", ["dydx", "dyex", "eydx", "eyex"])
def test_marginal_effects_of_plain_terms(split, method, at):
    theirs = smf.glm("y ~ x + z", split[0]).fit().get_margeff(at, method).summary_frame()
    ours = fit("y ~ x + z", split[0], "unadjusted").get_margeff(at, method).summary_frame()
    pd.testing.assert_frame_equal(ours.iloc[:, :2], theirs.iloc[:, :2], rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_marginal_effects_go_through_every_term(weights):
    data = draw()
    results = fit("y ~ x * d + I(x**2) + log(z):diff(x) + g | i", data, weights=weights)
    rows = data.assign(change=data.groupby("i")["x"].diff()).dropna()

    def mean(values):
        return np.average(values, weights=rows["w"] if weights else None)

    product, logs = "log(z):diff(x)", mean(np.log(rows["z"]))
    expected = {
        "x": f"x + {mean(rows['d'])} * x:d + {2 * mean(rows['x'])} * I(x**2) + {logs} * {product}",
        "lag(x, 1)": f"-({logs}) * {product}",
        "d": f"d + {mean(rows['x'])} * x:d",
        "z": f"{mean(rows['change'] / rows['z'])} * {product}",
        **{name: name for name in ("g[T.b]", "g[T.c]")},
    }
    found, by_hand = results.get_margeff(), results.delta_method(expected)
    pd.testing.assert_series_equal(found.params, by_hand.params, rtol=1e-6)
    pd.testing.assert_frame_equal(found.cov_params(), by_hand.cov_params(), rtol=1e-5)
    at_two = results.get_margeff(atexog={"x": 2}).margeff["d"]
    assert at_two == pytest.approx(results.params["d"] + 2 * results.params["x:d"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_marginal_effects_of_a_mean_group(weights):
    data = draw()
    results = fit("y ~ x + I(x**2) + z | mean_group()", data, weights=weights)
    w = data["w"] if weights else data["w"] * 0 + 1
    totals, own = w.groupby(data["i"]).sum(), results.unit_params
    slopes = own["x"] + 2 * own["I(x ** 2)"] * (data["x"] * w).groupby(data["i"]).sum() / totals
    effects = results.get_margeff()
    assert effects.margeff["x"] == pytest.approx(np.average(slopes, weights=totals))
    assert effects.margeff_se["z"] == pytest.approx(results.bse["z"])
    assert weights or effects.margeff_se["x"] == pytest.approx(slopes.sem())


def test_a_spline_is_differentiated_up_to_its_edges(split):
    spline, cubic = (fit(f"y ~ {f}", split[0]) for f in ("bs(x, df=3)", "x + I(x**2) + I(x**3)"))
    np.testing.assert_allclose(spline.get_margeff().params, cubic.get_margeff().params, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*is dropped")
@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ("I(z - z.groupby(i).transform('mean'))", "in other rows too"),
        ("I(z > 1)", "steps"),
        ("I(t == 3)", "steps"),
        ("region * x", "no coefficient"),
    ],
)
def test_variables_without_a_marginal_effect_are_named(split, terms, reason):
    with pytest.warns(pfm.DataWarning, match=reason):
        effects = fit(f"y ~ x + {terms} | i", split[0]).get_margeff()
    assert list(effects.params.index) == ["x"]


def test_fits_without_a_likelihood(split):
    corrected = fit("y ~ x | i", split[0]).bias_corrected()
    penalised = fit("y ~ x | i | quantile(0.37, penalty=1)", split[0])
    other = pfm.panel("y ~ x | nonstationary()", pfm.simulate.trapani(12, 60)).fit()
    for results, reason in [(corrected, "corrected"), (penalised, "penal"), (other, "not a mean")]:
        with pytest.raises(AttributeError, match=reason):
            _ = results.aic
    with pytest.raises(pfm.PanelError, match="mean and quantile regressions"):
        other.get_margeff()
