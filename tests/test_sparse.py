"""A sparse panel that is held as its rows gives the numbers of the grid, in far less memory."""

import inspect
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panelformula as pfm
from panelformula.data import index
from panelformula.data.sparse_panel import SparsePanel
from panelformula.estimators import short_spells
from panelformula.numerics import memory, shared_equations

DYNAMIC = "y ~ lag(y) + x + lag(x) | fe(entity, time)"


def draw(n_units=40, n_periods=60, length=14, seed=0, scattered=False, holes=0.1):
    """Draw shuffled rows of units that live for spells with holes, or at scattered dates."""
    rng = np.random.default_rng(seed)
    if scattered:
        dates = rng.integers(n_periods, size=(n_units, length))
    else:
        dates = rng.integers(n_periods - length, size=(n_units, 1)) + np.arange(length)
    data = pd.DataFrame({"i": np.repeat(np.arange(n_units), length), "t": dates.ravel()})
    data = data.drop_duplicates().sample(frac=1 - holes, random_state=seed)
    x, z, noise = rng.normal(size=(3, len(data)))
    level = rng.normal(size=n_units)[data["i"]] + np.sin(data["t"])
    return data.assign(
        x=x + level,
        z=z,
        y=x + 2 * level + noise,
        w=rng.uniform(0.2, 5, len(data)),
        region=data["i"] % 5,
        era=data["t"] // 7,
        shop=rng.integers(12, size=len(data)),
    )


@contextmanager
def held_as_rows():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "SMALL_GRID", 0)
        patch.setattr(index, "SPARSE_SHARE", 2)
        yield


def both(formula, data, read=lambda fit: fit, fit=None, **options):
    """Return what ``read`` gives from the rows and from the grid; the warnings must agree."""

    def run(is_sparse):
        with warnings.catch_warnings(record=True, action="always") as heard:
            model = pfm.panel(formula, data, "i", "t", **options)
            assert isinstance(model._panel, SparsePanel) == is_sparse
            return read(model.fit(**fit or {})), [str(warning.message) for warning in heard]

    with held_as_rows():
        rows, said = run(True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(short_spells, "_LEAST_LEFT", 0)  # or trends would take the rows here too
        grid, expected = run(False)
    assert said == expected
    return rows, grid


def assert_close(ours, theirs):
    check = pd.testing.assert_frame_equal if ours.ndim == 2 else pd.testing.assert_series_equal
    check(ours, theirs, rtol=1e-7, atol=1e-8)


def assert_same_fit(rows, grid):
    assert_close(rows.tidy(), grid.tidy())
    assert_close(rows.resid, grid.resid)
    assert (rows.df_resid, rows.effects) == (grid.df_resid, grid.effects)
    assert str(rows.summary()) == str(grid.summary())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "effects",
    [
        "",
        "| fe(entity)",
        "| fe(time)",
        "| fe(entity, time)",
        "| fe(entity, trend)",
        "| fe(entity, time, trend(2))",
        "| fe(entity, region^time)",
        "| fe(time, shop, region)",
        "| fe(entity, time, entity^era, shop[z])",
    ],
)
def test_every_kind_of_effect_gives_the_fit_of_the_grid(effects, weights):
    formula = f"y ~ lag(y) + x + diff(x, 2) + C(t % 3) {effects}"
    assert_same_fit(*both(formula, draw(60, 40), weights=weights, subset="t != 20"))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": name}
        for name in ("unadjusted", "robust", "driscoll-kraay", "nonparametric", "jackknife")
    ]
    + [{"cluster": name} for name in ("time", "both", "region", "era", ["shop", "region"])]
    + [
        {"cov_type": "jackknife", "cluster": "time"},
        {"cov_type": "jackknife", "cluster": "region"},
        {"cov_type": "wild-bootstrap", "cluster": "shop", "replications": 19},
        {"cov_type": "bootstrap", "replications": 5},
    ],
    ids=str,
)
def test_every_covariance_is_that_of_the_grid(options):
    assert_same_fit(*both("y ~ x + z | fe(entity, time)", draw(), fit=options, weights="w"))


@given(
    seed=st.integers(0, 10_000),
    length=st.integers(5, 8),
    scattered=st.booleans(),
    effects=st.sampled_from(["entity, time", "entity, time, trend", "entity, time, region"]),
)
def test_panels_in_loosely_linked_pieces_have_the_rank_of_the_grid(
    seed, length, scattered, effects
):
    data = draw(25, 70, length, seed, scattered)
    data = pd.concat([data, data.assign(i=data["i"] + 25, t=data["t"] + 68, x=data["z"])])
    rows, grid = both(f"y ~ x | fe({effects})", data, fit={"cov_type": "unadjusted"})
    assert rows.df_resid == grid.df_resid
    np.testing.assert_allclose(rows.resid, grid.resid, atol=1e-6)


def test_terms_that_the_effects_absorb_are_dropped_as_on_the_grid():
    data = draw().eval("far = 1e7 + x").eval("wave = 1e3 + sin(t)").assign(one=0.3)
    for effects in ("entity, time", "time, shop"):
        rows, grid = both(f"y ~ far + wave + one | fe({effects})", data)
        assert list(rows.params.index) == ["far"]
        assert_close(rows.params, grid.params)


def test_cubic_trends_are_accurate_over_short_spells_of_a_long_axis():
    data = draw(30, 5000, 12)
    with held_as_rows():
        fit = pfm.panel("y ~ 1 | fe(entity, trend(3))", data, "i", "t").fit()
    assert fit.df_resid == len(data) - 4 * 30
    for _, unit in fit.augment(data).groupby("i"):
        curve = np.polynomial.Polynomial.fit(unit["t"], unit["y"], 3)
        np.testing.assert_allclose(unit["fittedvalues"], curve(unit["t"]), atol=1e-5)


@pytest.mark.parametrize("method", ["iterated", "jackknife"])
@pytest.mark.parametrize("effects", ["entity, time", "entity, trend"])
def test_corrections_of_a_dynamic_fit_need_no_grid(method, effects, monkeypatch):
    monkeypatch.delattr(SparsePanel, "to_grid")
    formula = f"y ~ lag(y, [1, 2]) + x | fe({effects})"
    data = draw(60, 45, 30, holes=0.05)
    rows, grid = both(formula, data, lambda fit: fit.bias_corrected(method), weights="w")
    assert_same_fit(rows, grid)
    assert_close(rows.long_run().tidy(), grid.long_run().tidy())


def test_results_read_as_on_the_grid_without_building_it(tmp_path, monkeypatch):
    monkeypatch.delattr(SparsePanel, "to_grid")
    data = draw(80)
    # Some new rows have a new unit, a new period, or a new value of the term that is dropped.
    new = pd.concat([data.head(60).assign(x=1.0), data.tail(3).assign(i=[900, 901, 902])])
    new = pd.concat([new, data.iloc[[70]].assign(t=99), data.iloc[[71]].assign(region=7)])

    def read(fit):
        fit.save(tmp_path / "fit.pfm")
        fit = pfm.load(tmp_path / "fit.pfm")
        tables = [fit.predict(new), fit.augment(data), fit.fittedvalues, fit.long_run().tidy()]
        tables += [fit.entity_effects, fit.time_effects, fit.get_margeff().tidy()]
        return tables, f"{fit.t_test('x = 1')} {pfm.compare([fit, fit])} {fit.aic:.6f}"

    (rows, text), (grid, expected) = both(DYNAMIC.replace("|", "+ region |"), data, read)
    assert text == expected
    assert 0 < rows[0].isna().sum() < len(new) / 2
    for ours, theirs in zip(rows, grid, strict=True):
        assert_close(ours, theirs)


def test_methods_that_need_the_grid_move_to_it():
    def read(fit):
        tests = fit.test_cross_dependence("cd"), fit.test_slope_homogeneity("delta")
        statistics = pd.Series([test.statistic for test in tests])
        tables = [statistics, fit.unit_params, fit.get_prediction().summary_frame()]
        tables += [pfm.simulate.like(fit).params, fit.model.backtest(start=56).forecasts]
        return [*tables, pd.DataFrame(pfm.plot.missing_cells(fit).images[0].get_array())]

    for ours, theirs in zip(*both("y ~ lag(x) | fe(entity)", draw(length=30), read), strict=True):
        assert_close(ours, theirs)


def test_every_attribute_is_that_of_the_grid():
    rows, grid = both(DYNAMIC, draw())
    for name in (name for name in dir(grid) if not name.startswith("_")):
        assert hasattr(rows, name) == hasattr(grid, name), name
        if isinstance(value := getattr(grid, name, None), pd.Series | pd.DataFrame):
            assert_close(getattr(rows, name), value)
        elif isinstance(value, int | float):
            assert getattr(rows, name) == pytest.approx(value), name


def test_moved_methods_keep_their_help():
    rows, grid = both("y ~ x", draw())
    for name in ("diagnose", "bias_corrected"):
        assert getattr(rows, name).__doc__ == getattr(grid, name).__doc__
        assert inspect.signature(getattr(rows, name)) == inspect.signature(getattr(grid, name))


@pytest.fixture(scope="module")
def wide():
    """20,000 rows on a grid of about 16 million cells."""
    return draw(4000, 4000, 5, holes=0)


@pytest.mark.parametrize("kind", ["spells", "scattered", "one long unit"])
def test_memory_follows_the_rows(kind, monkeypatch):
    monkeypatch.setattr(shared_equations, "_MOST_STEPS", 50)
    data = draw(4000, 2000, 10, scattered=kind == "scattered", holes=0)
    if kind == "one long unit":
        data = pd.concat([data, draw(1, 2001, 2000, holes=0).assign(i=-1)])
    data = data[["i", "t", "y", "x"]].reset_index(drop=True)
    tracemalloc.start()
    try:
        fit = pfm.panel("y ~ x | fe(entity, time)", data, "i", "t").fit(cluster="both")
        assert tracemalloc.get_traced_memory()[1] < 10 * data.memory_usage().sum()
    finally:
        tracemalloc.stop()
    # Least squares leaves residuals that are orthogonal to every dummy and to the regressor.
    data = fit.augment(data)
    for key in ("i", "t"):
        assert data.groupby(key)["resid"].sum().abs().max() < 1e-8
    assert abs(data["resid"] @ data["x"]) < 1e-6


def test_a_solver_that_stops_short_says_so(wide, monkeypatch):
    monkeypatch.setattr(shared_equations, "_MOST_STEPS", 1)
    with pytest.raises(pfm.EstimationError, match="link them too weakly"):
        pfm.panel("y ~ x | fe(entity, time, era)", wide, "i", "t").fit()


@pytest.mark.parametrize(
    "clause", ["cce()", "factors(1)", "quantile(0.5)", "mean_group()", "fe(shop) | cce()"]
)
def test_models_that_need_the_grid_refuse_before_allocating(clause, wide, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 10**9)
    tracemalloc.start()
    try:
        with pytest.raises(pfm.DataError, match=r"4,000 entities.*only 1.0 GB.*only the rows"):
            pfm.panel(f"y ~ x | {clause}", wide, "i", "t")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_methods_that_need_the_grid_refuse_by_name(wide, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 4 * 10**8)
    fit = pfm.panel("y ~ x | fe(entity)", wide, "i", "t", subset="t > 2").fit()
    for name in ("diagnose", "test_cross_dependence", "get_prediction", "check_calibration"):
        with pytest.raises(pfm.DataError, match=rf"{name}\(\) needs the whole grid"):
            getattr(fit, name)()
    with pytest.raises(pfm.DataError, match="nonparametric covariance needs the whole grid"):
        fit.model.fit("nonparametric")
    with pytest.raises(pfm.DataError, match=r"balance\(\) needs the whole grid"):
        pfm.balance(wide, "i", "t")


def test_the_estimate_of_memory_covers_what_a_method_takes(monkeypatch):
    data = draw(500, 200, 24, holes=0)
    with held_as_rows():
        fit = pfm.panel("y ~ x | fe(entity)", data, "i", "t").fit()
        monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
        for call in (
            fit.test_serial_correlation,
            lambda: fit.test_granger_causality(causes="x"),
            lambda: pfm.panel("y ~ x | fe(entity) | horizons(2)", data, "i", "t").fit(),
        ):
            monkeypatch.setattr(memory, "free_memory", lambda: 10**12)
            tracemalloc.start()
            try:
                call()
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
            monkeypatch.setattr(memory, "free_memory", lambda peak=peak: 0.9 * peak)
            with pytest.raises(pfm.DataError, match="needs the whole grid"):
                call()


def test_repeated_rows_are_found_without_the_grid(wide):
    with pytest.raises(pfm.DataError, match=r"2 row\(s\) repeat"):
        pfm.panel("y ~ x", pd.concat([wide, wide.head(2)]), "i", "t")
