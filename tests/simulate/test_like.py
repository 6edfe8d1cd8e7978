"""Calibrated designs: the draws follow the stated model, and resemble the real panel."""

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.calibration.refit import process_of, refit
from panelformula.simulate.draws import autoregress

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")


def ragged(seed=0, n=15, periods=30):
    data = pfm.simulate.factor_panel(n, periods, persistence=0.4, missing=0.04, seed=seed)
    data["z"] = np.random.default_rng(seed).standard_normal(len(data))
    return data.drop(12, level="time")


def grid_frame(**grids):
    n, periods = grids["y"].shape
    index = pd.MultiIndex.from_product([range(n), range(periods)], names=["entity", "time"])
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()}, index)


DYNAMIC = [
    "y ~ lag(y) + x",
    "y ~ lag(y, [1, 3]) + x + lag(x) + z",
    "diff(y) ~ lag(y) + lag(diff(y)) + diff(x) + lag(x)",
    "diff(y) ~ lag(diff(y)) + diff(x) + lag(diff(x))",
    "diff(y) ~ lag(I(y - x)) + diff(x)",
    "diff(y, 2) ~ lag(y, 2) + lag(diff(y)) + lead(z) + z",
]


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{terms} | fe(entity)" for terms in DYNAMIC),
        "y ~ 1",
        "y ~ x + C(z > 0) + x:z - 1 | fe(time)",
        "y ~ lag(y) + x + lag(x) | cce(lags=1)",
        "y ~ x | mean_group()",
        "y ~ x | fe(entity) | factors(1)",
        "y ~ lag(y) + x | fe(entity) | quantile(0.3, 0.6)",
    ],
)
def test_frames_and_their_formula_give_the_drawn_panel(formula):
    results = pfm.panel(formula, ragged()).fit()
    design = pfm.simulate.like(results)
    direct = refit(results, process_of(results).draw(np.random.default_rng(3)))
    again = pfm.panel(design.formula, design(seed=3)).fit()
    assert again.nobs == results.nobs
    assert sorted(again.params.index) == sorted(design.names[term] for term in direct.params.index)
    assert np.allclose(again.resid, direct.resid, atol=1e-6)
    assert not np.allclose(again.resid, results.resid, atol=1e-2)


@pytest.mark.parametrize("terms", DYNAMIC)
def test_draws_solve_the_model_exactly(terms):
    """With no errors, any fit recovers the truth only if the lags were generated from it."""
    results = pfm.panel(f"{terms} | fe(entity, time)", ragged()).fit()
    process = process_of(results, "normal")
    errors = process.errors.draw(np.random.default_rng(1))
    exact = refit(results, process.draw(np.random.default_rng(1), extra=-errors))
    assert exact.params.to_numpy() == pytest.approx(results.params.to_numpy())
    assert np.abs(exact.resid).max() < 1e-9


@pytest.fixture(scope="module")
def two_kinds():
    """Half the units are calm and persistent; the others volatile, heavy-tailed and not."""
    rng = np.random.default_rng(0)
    errors = np.vstack(
        [autoregress(rng.standard_normal((20, 150)), 0.8), 10 * rng.standard_t(3, (20, 150))]
    )
    x = rng.standard_normal((40, 150))
    return pfm.panel("y ~ x | fe(entity)", grid_frame(y=x + errors, x=x)).fit()


def traits(resid):
    grid = resid.unstack().to_numpy()
    squares = (grid**2).mean(axis=1)
    persistence = (grid[:, 1:] * grid[:, :-1]).mean(axis=1) / squares
    kurtosis = (grid**4).mean(axis=1) / squares**2
    return np.array([np.sqrt(squares), persistence, kurtosis]).reshape(3, 2, 20).mean(axis=2)


def drawn_traits(results, errors):
    process, rng = process_of(results, errors), np.random.default_rng(0)
    return np.mean([traits(refit(results, process.draw(rng)).resid) for _ in range(10)], axis=0)


@pytest.mark.parametrize("errors", ["wild", "resampled"])
def test_errors_keep_each_units_scale_persistence_and_tails(two_kinds, errors):
    real, drawn = traits(two_kinds.resid), drawn_traits(two_kinds, errors)
    assert drawn[0] == pytest.approx(real[0], rel=0.05)
    assert drawn[1] == pytest.approx(real[1], abs=0.03)
    assert drawn[2, 0] < 3.5 < 6 < drawn[2, 1]


def test_other_schemes(two_kinds):
    scale, persistence, kurtosis = drawn_traits(two_kinds, "normal")
    assert scale == pytest.approx(two_kinds.resid.std(), rel=0.03)
    assert [*persistence, *kurtosis] == pytest.approx([0, 0, 3, 3], abs=0.1)
    scale, persistence, _ = drawn_traits(two_kinds, "equal-variance")
    assert scale[0] == pytest.approx(scale[1], rel=0.1)
    assert persistence[0] > 0.7


def test_unit_roots_keep_the_short_run_dynamics():
    steps = autoregress(np.random.default_rng(0).standard_normal((20, 200)), 0.5)
    for y, expected in [(steps.cumsum(axis=1), [4 / 3, 0.5]), (steps, [1, 0])]:
        results = pfm.panel("y ~ 1 | fe(entity)", grid_frame(y=y)).fit()
        drawn = np.diff(process_of(results, "unit-root").draw(np.random.default_rng(0)).y)
        found = [drawn.var(), (drawn[:, 1:] * drawn[:, :-1]).mean() / drawn.var()]
        assert found == pytest.approx(expected, rel=0.1, abs=0.06)


def test_several_quantiles_have_the_stated_slopes():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (10, 300))
    data = grid_frame(y=x + (1 + x) * rng.standard_normal(x.shape), x=x)
    results = pfm.panel("y ~ x | fe(entity) | quantile(0.2, 0.5, 0.8)", data).fit()
    design = pfm.simulate.like(results)
    assert design.params.to_numpy() == pytest.approx(results.params.to_numpy())
    assert np.ptp(design.params.to_numpy()) > 1
    process = process_of(results)
    draws = np.array([process.draw(rng).y for _ in range(200)])
    for tau, slope in design.params.loc["x"].items():
        # Given the true slope, a unit's quantile is one number, at small and at large x alike.
        rest = draws - slope * x
        below = rest <= np.quantile(rest, tau, axis=(0, 2))[:, None]
        assert [below[:, x < 0.5].mean(), below[:, x > 1.5].mean()] == pytest.approx(
            [tau] * 2, abs=0.005
        )
    study = pfm.monte_carlo(design, lambda data: pfm.panel(design.formula, data).fit(), 1)
    assert list(study.draws["truth"]) == list(design.params.loc["x"])
    assert np.ptp(pfm.simulate.like(results, common_slopes=True).params.to_numpy()) == 0


def test_mean_groups_draw_slopes_with_the_true_spread():
    rng = np.random.default_rng(0)
    x, slopes = rng.standard_normal((400, 20)), rng.normal(1, 0.3, (400, 1))
    data = grid_frame(y=slopes * x + rng.standard_normal(x.shape), x=x)
    results = pfm.panel("y ~ x | fe(entity) | mean_group()", data).fit()
    spreads = [
        np.mean([refit(results, process.draw(rng)).unit_params["x"].var() for _ in range(10)])
        for process in (process_of(results, "normal", flag) for flag in (False, True))
    ]
    # A unit's estimate has the variance 1/(T − 3) about its own slope.
    assert spreads == pytest.approx([0.09 + 1 / 17, 1 / 17], rel=0.15)


def test_draws_ignore_labels_row_order_and_units():
    data = ragged()
    other = (1e6 * data).rename(index=lambda unit: f"u{-unit % 4}{unit}", level="entity")
    draws = [
        pfm.simulate.like(pfm.panel("y ~ x | fe(entity)", frame).fit(), "resampled")(seed=1)["y"]
        for frame in (data, other.sample(frac=1, random_state=0))
    ]
    assert 1e6 * np.sort(draws[0]) == pytest.approx(np.sort(draws[1]))


def test_a_model_built_from_arrays_gets_a_formula():
    data = ragged()
    results = pfm.PanelQuantile(data["y"], data["x"], quantiles=0.4, effects="entity").fit()
    assert pfm.simulate.like(results).formula == "y ~ x | fe(entity) | quantile(0.4)"


@pytest.mark.parametrize(
    ("formula", "errors", "message"),
    [
        ("y ~ lag(y):x", None, r"Cannot simulate lag\(y\):x"),
        ("y ~ lag(y)", "unit-root", "needs a static model"),
        ("y ~ x | quantile(0.5)", "wild", "not known"),
        ("y ~ x", "wilde", "Did you mean 'wild'"),
        ("y ~ x | nonstationary()", None, "cannot draw panels from NonstationaryResults"),
    ],
)
def test_refusals(formula, errors, message):
    model = pfm.panel(formula, ragged())
    with pytest.raises(pfm.PanelError, match=message):
        pfm.simulate.like(model.fit(), errors)
    with pytest.raises(pfm.PanelError, match="results of a fit"):
        pfm.simulate.like(model)
