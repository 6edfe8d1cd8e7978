import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats._delta_method import NonlinearDeltaCov

import panelformula as pfm


@pytest.mark.parametrize(("ours", "theirs"), [("unadjusted", "nonrobust"), ("robust", "HC1")])
def test_against_statsmodels(cigar, ours, theirs):
    results = pfm.panel("log(sales) ~ price + cpi", cigar).fit(ours)
    expected = smf.ols("np.log(sales) ~ price + cpi", cigar).fit(cov_type=theirs, use_t=True)
    functions = {
        "-price / cpi": lambda b: -b[1] / b[2],
        "np.exp(100*price) - 1": lambda b: np.exp(100 * b[1]) - 1,
        "sqrt(Intercept) * log(cpi) + Intercept**cpi": lambda b: (
            b[0] ** 0.5 * np.log(b[2]) + b[0] ** b[2]
        ),
    }
    delta = NonlinearDeltaCov(
        lambda b: np.array([function(b) for function in functions.values()]),
        expected.params.to_numpy(),
        expected.cov_params().to_numpy(),
    )
    derived = results.delta_method(list(functions))
    np.testing.assert_allclose(derived.params, delta.predicted())
    np.testing.assert_allclose(derived.cov_params(), delta.cov())
    np.testing.assert_allclose(derived.conf_int(), delta.conf_int(use_t=True, df=results.df_resid))

    test, reference = (fit.f_test("price = 0, cpi = 0.003") for fit in (results, expected))
    for name in ("fvalue", "pvalue", "df_num", "df_denom"):
        assert getattr(test, name) == pytest.approx(getattr(reference, name))


@pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")
@pytest.mark.parametrize("clause", ["", "| quantile(0.37)", "| quantile(0.27, 0.63)"])
def test_it_gives_the_long_run(cigar, clause):
    results = pfm.panel(
        f"log(sales) ~ lag(log(sales)) + log(price / cpi) | state {clause}", cigar
    ).fit()
    derived = results.delta_method({"θ": "log(price/cpi) / (1 - lag(log(sales), 1))"})
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(derived, name), getattr(results.long_run(), name)[:1])
    assert str(pickle.loads(pickle.dumps(derived))) == str(derived)


def test_across_quantiles(cigar):
    results = pfm.panel("sales ~ price | quantile(0.27, 0.63)", cigar).fit()
    derived, test = (f("price[0.63] - price[0.27]") for f in (results.delta_method, results.t_test))
    np.testing.assert_allclose([derived.params, derived.bse], [test.effect, test.sd])


def test_bad_functions(cigar):
    noise = np.random.default_rng(0).normal(size=len(cigar))
    results = pfm.panel("sales ~ price + z", cigar.assign(z=noise)).fit()
    with pytest.warns(pfm.InferenceWarning, match="within two standard errors of zero"):
        results.delta_method("price / z")
    for text, message in [
        ("price / lag(sales)", r"lag\(sales, 1\) is not a coefficient"),
        ("price ^ 2", "which is the power"),
        ("price = 1", "not arithmetic"),
        ("log(price)", "undefined at the estimates"),
        ("print(price)", r"print\(price\) is not a coefficient"),
        (np.exp, "takes text"),
    ]:
        with pytest.raises(pfm.PanelError, match=message):
            results.delta_method(text)
