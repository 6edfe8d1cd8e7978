"""Tables, plots, predictions and files of local projections."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm


@pytest.fixture
def results(ragged):
    return pfm.panel("y ~ x + z | entity | horizons(2, lags=1)", ragged).fit()


@pytest.fixture
def quantiles(ragged):
    formula = 'y ~ x | entity | quantile(0.27, 0.63) | horizons(1, lags=1, form="sum")'
    return pfm.panel(formula, ragged).fit()


def test_each_quantile_has_its_own_path(quantiles, ragged):
    formula = 'y ~ x | entity | quantile(0.63) | horizons(1, lags=1, form="sum")'
    alone = pfm.panel(formula, ragged).fit().impulse_response()
    assert_allclose(quantiles.impulse_response().loc[0.63], alone, rtol=1e-6)
    assert quantiles.params.loc["x", (1, 0.63)] == quantiles[1][0.63].params["x"]
    assert_allclose(np.sqrt(np.diag(quantiles[1].cov_params())), quantiles[1].bse.T.stack())


def test_compare_gives_a_column_to_each_horizon(results, quantiles):
    table = pfm.compare(results, stars=False).to_frame()
    assert list(table) == ["h = 0", "h = 1", "h = 2"]
    assert_allclose(table.loc["x"].astype(float), results.params.loc["x"], atol=5e-4)
    both = pfm.compare({"mean": results[2], "tails": quantiles}).to_frame()
    assert list(both)[:3] == ["mean", "tails h = 0, τ = 0.27", "tails h = 0, τ = 0.63"]


def test_the_plot_starts_at_horizon_zero(results, quantiles):
    ax = pfm.plot.impulse_response(results, "z")
    assert_allclose(ax.lines[0].get_xydata(), np.c_[[0, 1, 2], results.params.loc["z"]])
    lowest = [shade.get_paths()[0].vertices[:, 1].min() for shade in ax.collections]
    assert_allclose(lowest, results.impulse_response("z")[["conf_low", "band_low"]].min())
    assert len(pfm.plot.impulse_response(quantiles).collections) == 2
    plt.close("all")
    with pytest.raises(pfm.PanelError, match="needs a fit with"):
        pfm.plot.impulse_response(results[0])


def test_a_saved_fit_reads_and_predicts_the_same(results, quantiles, ragged, tmp_path):
    for own in (results, quantiles):
        own.save(tmp_path / "fit.pfm")
        loaded = pfm.load(tmp_path / "fit.pfm")
        assert str(loaded) == str(own)
        pd.testing.assert_frame_equal(loaded.predict(ragged), own.predict(ragged))
        assert_allclose(loaded.model.fit().bse, own.bse)


def test_the_last_date_gives_forecasts(results, ragged):
    rows = ragged.set_index(["entity", "time"]).sort_index()
    now, before = (rows.xs(time, level="time") for time in (44, 43))
    b = results[2].params
    expected = b["x"] * now["x"] + b["z"] * now["z"] + results[2].entity_effects
    expected += b["lag(x, 1)"] * before["x"] + b["lag(y, 1)"] * before["y"]
    predicted = results.predict(rows)[2].xs(44, level="time")
    assert_allclose(predicted.dropna(), expected.dropna())


def test_the_advice_of_diagnose_is_a_projection_that_keeps_its_shock(ragged):
    def diagnosis(shock):
        return pfm.panel(f"y ~ {shock} | entity | horizons(0, lags=1)", ragged).fit().diagnose()

    assert diagnosis("x").recommendation.endswith("| horizons(0, lags=1)")
    common = diagnosis("common")
    assert common.findings["cross dependence"] == "found"
    assert not any("cce" in formula or "factors" in formula for formula in common.suggestions)


def test_an_experiment_keeps_the_horizons_apart():
    def statistic(data):
        return pfm.panel("y ~ x | horizons(1, lags=0, jackknife=False)", data).fit()

    table = pfm.monte_carlo(pfm.simulate.factor_panel, statistic, 2, n_jobs=1).table
    assert table.loc[["h = 0: x", "h = 1: x"], "draws"].tolist() == [2, 2]


def test_methods_that_take_the_regression_for_the_process_refuse(results, quantiles):
    plain = results.uncorrected[2]
    calls = {
        "no long run": plain.long_run,
        "looks ahead already": quantiles[1].forecast,
        "errors at horizon 2 overlap": plain.diagnose,
        "do not describe a process": results.check_calibration,
        "describe a process": quantiles[1].check_calibration,
        "pretest": plain.pretest,
        "one of 'jackknife'": lambda: plain.bias_corrected("iterated"),
        "corrected already": results.bias_corrected,
        "not for LocalProjections": results.model.backtest,
    }
    for message, call in calls.items():
        with pytest.raises(pfm.PanelError, match=message):
            call()
    assert_allclose(plain.bias_corrected().conf_int(), results[2].conf_int())
    with pytest.raises(AttributeError, match=r"results\[h\].resid"):
        _ = results.resid
    with pytest.raises(KeyError, match="0 to 2"):
        results[3]
