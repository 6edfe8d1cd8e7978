import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore:.*no return in the next period")
TERMS = "ret ~ size + momentum + f"


@pytest.fixture(scope="module")
def data():
    return pfm.simulate.ergemen_taamouti(12, 200, missing=0.1, seed=1)


@pytest.fixture(scope="module")
def full():
    return pfm.simulate.ergemen_taamouti(12, 200, seed=2)


def fit(data, options="", terms=TERMS, **arguments):
    return pfm.panel(f"{terms} | portfolio({options})", data).fit(**arguments)


def by_the_paper(data, benchmark=None):
    """Equation (3.8) period by period: benchmark weights, tilts, and the next returns."""
    wide = data.unstack("entity")
    ret, size, momentum, f = (wide[name].to_numpy() for name in ("ret", "size", "momentum", "f"))
    base = wide[benchmark].to_numpy() if benchmark else np.ones_like(ret)
    for t in range(len(wide) - 1):
        held = ~np.isnan(ret[t])
        x = np.column_stack([size[t, held], momentum[t, held]])
        tilts = np.column_stack([(x - x.mean(axis=0)) / x.std(axis=0), f[t, held]]) / held.sum()
        yield base[t, held] / base[t, held].sum(), tilts, np.nan_to_num(ret[t + 1, held])


def payoffs(periods):
    return np.array([w @ r for w, _, r in periods]), np.array([r @ x for _, x, r in periods])


def solve_with_cvxpy(periods, aversion, short_sales=True, leverage=None):
    base, g = payoffs(periods)
    b = cp.Variable(g.shape[1])
    wealth = 1 + base + g @ b
    utility = cp.log(wealth) if aversion == 1 else cp.power(wealth, 1 - aversion) / (1 - aversion)
    benchmarks, tilts, _ = zip(*periods, strict=True)
    weights = np.concatenate(benchmarks) + np.vstack(tilts) @ b
    by_period = sparse.block_diag([np.ones((1, len(w))) for w in benchmarks], format="csr")
    limits = [] if short_sales else [weights >= 0]
    limits += [by_period @ cp.abs(weights) <= leverage] if leverage else []
    tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12}
    cp.Problem(cp.Maximize(cp.sum(utility)), limits).solve(cp.CLARABEL, **tight)
    return b.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "aversion, limits",
    [
        (0.5, {}),
        (1, {}),
        (5, {}),
        (9, {}),
        (5, {"short_sales": False}),
        (5, {"leverage": 1.3}),
        (3, {"short_sales": False, "leverage": 1.1}),
    ],
)
def test_the_optimum_is_that_of_cvxpy(data, aversion, limits):
    options = ", ".join(f"{k}={v}" for k, v in {"risk_aversion": aversion, **limits}.items())
    results = fit(data, options)
    expected = solve_with_cvxpy(list(by_the_paper(data)), aversion, **limits)
    assert results.converged
    np.testing.assert_allclose(results.params, expected, rtol=0, atol=1e-5)
    assert results.bse.isna().all() == bool(limits)


def test_weights_returns_and_statistics_follow_their_definitions(data):
    results = fit(data, "benchmark=volatility")
    periods = list(by_the_paper(data, "volatility"))
    weights = [w + x @ results.params.to_numpy() for w, x, _ in periods]
    returns = np.array([w @ r for w, (_, _, r) in zip(weights, periods, strict=True)])
    np.testing.assert_allclose(results.weights.swaplevel().sort_index(), np.concatenate(weights))
    np.testing.assert_allclose(results.returns, returns)
    np.testing.assert_allclose(results.benchmark_returns, payoffs(periods)[0])
    np.testing.assert_allclose(results.cash, [1 - w.sum() for w in weights])
    assert list(results.returns.index) == list(results.cash.index + 1) == list(range(2, 201))

    wide = results.weights.unstack("entity").fillna(0)
    drifted = wide.shift() * (1 + data["ret"].unstack("entity").fillna(0).loc[wide.index])
    trades = (wide - drifted.div(1 + results.returns, axis=0)).loc[2:199]
    expected = {
        "mean absolute weight": np.mean([np.abs(w).mean() for w in weights]),
        "largest weight": np.mean([w.max() for w in weights]),
        "smallest weight": np.mean([w.min() for w in weights]),
        "sum of negative weights": np.mean([w[w < 0].sum() for w in weights]),
        "share of negative weights": np.mean([np.mean(w < 0) for w in weights]),
        "leverage": np.mean([np.abs(w).sum() for w in weights]),
        "cash": np.mean([1 - w.sum() for w in weights]),
        "turnover": trades.abs().sum(axis=1).mean(),
        "mean return": returns.mean(),
        "standard deviation": returns.std(ddof=1),
        "skewness": stats.skew(returns),
        "Sharpe ratio": returns.mean() / returns.std(ddof=1),
        "certainty equivalent": np.mean((1 + returns) ** -4) ** -0.25 - 1,
    }
    assert results.statistics["policy"].to_dict() == pytest.approx(expected)
    passive = fit(data, "benchmark=volatility", "ret ~ 1").statistics["policy"]
    np.testing.assert_allclose(results.statistics["benchmark"], passive)


def test_the_covariance_is_the_gmm_sandwich(data):
    results = fit(data, small_sample=False)
    base, g = payoffs(list(by_the_paper(data)))
    b = results.params.to_numpy()

    def moments(b):
        return (1 + base + g @ b)[:, None] ** -5 * g

    jacobian = approx_fprime(b, lambda b: moments(b).sum(axis=0), centered=True)
    influence = moments(b) @ np.linalg.inv(jacobian)
    np.testing.assert_allclose(results.cov_params(), influence.T @ influence, rtol=1e-6)

    lagged = influence[1:].T @ influence[:-1] / 2
    kernel = fit(data, cov_type="driscoll-kraay", bandwidth=1, small_sample=False)
    expected = influence.T @ influence + lagged + lagged.T
    np.testing.assert_allclose(kernel.cov_params(), expected, rtol=1e-6)

    hat = -5 * (1 + base + g @ b) ** -6 * np.einsum("tk,kl,tl->t", g, np.linalg.inv(jacobian), g)
    expected = influence.T @ (influence / (1 - hat[:, None]))
    np.testing.assert_allclose(fit(data).cov_params(), expected, rtol=1e-6)
    np.testing.assert_allclose(fit(data, cov_type="bootstrap").bse, results.bse, rtol=0.25)


def test_the_design_has_its_stated_optimum():
    design = pfm.simulate.ergemen_taamouti(8, 60_000, errors="skewed", missing=0.15)
    results = fit(design)
    assert results.bse.max() < 0.05
    assert ((results.params - pd.Series(design.attrs["params"])).abs() < 3 * results.bse).all()


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_test_of_gamma_is_the_wald_test(full, small_sample):
    results = fit(full, terms=TERMS + " + lag(f)", small_sample=small_sample)
    test, expected = results.test_common_terms(), results.wald_test("f = 0, lag(f) = 0")
    assert test.statistic == pytest.approx(float(np.squeeze(expected.statistic)))
    assert test.pvalue == pytest.approx(float(expected.pvalue))
    with pytest.raises(pfm.PanelError, match="no γ to test"):
        fit(full, terms="ret ~ size").test_common_terms()


def test_long_short_returns_follow_equation_3_14(full):
    wide = full["ret"].unstack("entity")
    spread = (wide[1] - wide[2]).rename("smb")
    data = full.join(spread)
    results = fit(data, "long_short=smb", "ret ~ smb + f")
    market, f = wide.mean(axis=1), full.loc[1, "f"].shift()
    theta, gamma = results.params
    np.testing.assert_allclose(results.returns, (market + theta * spread + gamma * f * market)[1:])
    assert abs(((1 + results.returns) ** -5 * spread).mean()) < 1e-12

    limited = fit(data, "long_short=smb, leverage=1.01", "ret ~ smb")
    assert 2 * abs(limited.params["smb"]) == pytest.approx(0.01)
    with pytest.raises(pfm.DataError, match="same for all assets"):
        fit(data, "long_short=size")
    with pytest.raises(pfm.FormulaError, match="not a term"):
        fit(data, "long_short=smb")


def test_a_product_keeps_the_size_of_its_common_factor(full):
    results = fit(full.query("time <= 150"), terms="ret ~ size:f")
    size = full["size"].groupby("time").transform(lambda x: (x - x.mean()) / x.std(ddof=0))
    expected = (1 + results.params["size:f"] * size * full["f"]) / 12
    np.testing.assert_allclose(results.predict(full), expected)
    np.testing.assert_allclose(results.weights, expected[results.weights.index])


def test_limits_that_do_not_bind_change_nothing(full):
    free, loose = fit(full), fit(full, "leverage=50")
    pd.testing.assert_frame_equal(loose.tidy(), free.tidy())


def test_binding_limits_give_no_inference(full):
    results = fit(full, "short_sales=False")
    assert results.weights.min() == pytest.approx(0, abs=1e-8)
    assert np.isnan(results.test_common_terms().pvalue)
    assert "A limit binds" in str(results.summary())
    with pytest.raises(pfm.EstimationError, match="A limit binds"):
        results.wald_test("f = 0")


@given(st.integers(0, 2**32), st.floats(1e-6, 1e6))
def test_order_labels_and_units_do_not_matter(data, seed, unit):
    rng = np.random.default_rng(seed)
    other = data.rename(dict(enumerate(rng.permutation(12), 1)), level="entity")
    other = other.sample(frac=1, random_state=rng)
    other = other.assign(size=unit * (other["size"] + 3), f=other["f"] * unit)
    other["volatility"] *= unit
    before = other.copy()
    first, second = fit(data, "benchmark=volatility"), fit(other, "benchmark=volatility")
    np.testing.assert_allclose(second.params * [1, 1, unit], first.params, rtol=1e-7)
    np.testing.assert_allclose(second.tvalues, first.tvalues, rtol=1e-7)
    pd.testing.assert_frame_equal(other, before)


def test_the_class_matches_the_formula(data):
    weights = data["volatility"].iloc[::-1]
    model = pfm.PortfolioPolicy(data["ret"], data[["size", "momentum", "f"]], benchmark=weights)
    expected = fit(data, "benchmark=volatility")
    pd.testing.assert_series_equal(model.fit().params, expected.params)
    pd.testing.assert_series_equal(model.fit().predict(data), expected.predict(data))


def test_results_keep_the_common_interface(data):
    results = fit(data.query("time <= 150"))
    record = results.out_of_sample(data)
    copy, copied_record = pickle.loads(pickle.dumps((results, record)))
    assert str(copy.summary()) == str(results.summary())
    assert str(copied_record) == str(record) == str(copy.out_of_sample(data))
    assert "earn the next period's return" in " ".join(str(results).split())
    assert (results.nobs, results.df_resid) == (len(data.query("time < 150")), 149 - 3)
    assert "momentum" in str(summary_col([results]))
    assert not hasattr(results, "resid")
    returns = results.returns
    returns.iloc[0] = 9
    assert results.returns.iloc[0] != 9


def test_lost_rows_and_terms_are_reported(data, full):
    with pytest.warns(pfm.DataWarning, match="counted as earning zero"):
        fit(data)
    with pytest.warns(pfm.DataWarning, match=r"I\(2 \* size\) is dropped"):
        assert list(fit(full, terms="ret ~ size + I(2 * size)").params.index) == ["size"]
    with pytest.warns(pfm.ConvergenceWarning):
        assert not fit(full, max_iter=1).converged
    across_a_gap = fit(full.query("time != 50"))
    assert not {50, 51} & set(across_a_gap.returns.index)
    assert "24 with no next period" in str(across_a_gap)


@pytest.mark.parametrize("aversion", [0.5, 1, 5])
@pytest.mark.parametrize("periods", [200, 20])
def test_an_arbitrage_is_refused(full, aversion, periods):
    # Foresight in only some periods leaves utility bounded, but still without a maximum.
    foresight = full["ret"].groupby("entity").shift(-1).fillna(0)
    data = full.assign(tip=foresight * (full.index.get_level_values("time") <= periods))
    with pytest.raises(pfm.EstimationError, match=r"arbitrage: the tilt .*tip"):
        fit(data, f"risk_aversion={aversion}", "ret ~ size + tip")
    assert fit(data, f"risk_aversion={aversion}, leverage=2", "ret ~ size + tip").converged


def test_impossible_returns_are_refused(full):
    for returns in (100 * full["ret"], 1 + full["ret"]):
        with pytest.raises(pfm.DataError, match="percent"):
            fit(full.assign(ret=returns))
    crash = full["ret"].mask(full.index.get_level_values("time") == 70, -1.0)
    with pytest.raises(pfm.EstimationError, match="in 70, which leaves wealth at or below zero"):
        fit(full.assign(ret=crash))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("ret ~ size | portfolio(risk_aversion=0)", "risk_aversion must be"),
        ("ret ~ size | portfolio(leverage=0.5)", "at least 1"),
        ("ret ~ f | portfolio(long_short=f, short_sales=False)", "sell short"),
        ("ret ~ size | portfolio(benchmark=momentum)", "weights or market values"),
        ("ret ~ lead(size) | portfolio()", "reads a later period"),
        ("ret ~ I(size - lead(ret)):f | portfolio()", "reads a later period"),
        ("lead(ret) ~ size | portfolio()", "own period's return"),
        ("lag(ret) ~ size | portfolio()", "own period's return"),
        ("ret ~ lag(size, 197) + momentum | portfolio()", "2 coefficient.* for 2 period"),
        ("ret ~ lag(size, 199) | portfolio()", "followed by a return"),
    ],
)
def test_bad_models_are_refused(full, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(formula, full).fit()
