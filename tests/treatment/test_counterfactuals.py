"""The effects, against pyfixest, cvxpy, literal transcriptions and known truths."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import panelformula as pfm

TWO_WAY = "treatment(d) | fe(entity, time)"
ALL_CELLS = 'treatment(d, donors="untreated") | fe(entity, time)'
NUCLEAR = f'{TWO_WAY} | factors("auto", method="nuclear", shrinkage=0.2)'
METHODS = [
    TWO_WAY,
    f"{TWO_WAY} | factors(2)",
    f"{ALL_CELLS} | factors(2)",
    NUCLEAR,
    "treatment(d) | cce()",
    "treatment(d)",
    "treatment(d) | fe(entity) | factors(3)",
    "treatment(d) | fe(entity, time, trend) | factors(1)",
]
DID2S = json.loads((Path(__file__).parent / "did2s.json").read_text())["cases"]


def fit(clauses, data, terms="y ~ x", **options):
    return pfm.panel(f"{terms} | {clauses}", data, "entity", "time").fit(**options)


def grids(data):
    return [data.pivot(index="entity", columns="time", values=name).to_numpy() for name in "yxd"]


@pytest.mark.parametrize("case", DID2S)
def test_effects_alone_equal_did2s(case):
    formula = f"log(homicide) ~ {case['terms']} | treatment(castle_law) | fe(entity, time)"
    data = pfm.datasets.load("castle").query(case["rows"])
    results = pfm.panel(formula, data, "state", "year", weights=case["weights"]).fit()
    assert results.params["ATT"] == pytest.approx(case["att"], abs=1e-6)


def test_generalised_synthetic_control_follows_xu(draw):
    data = draw()
    y, x, d = grids(data)
    controls = fit("fe(entity, time) | factors(2)", data[data["entity"] >= 4])
    net = y - controls.params["x"] * x
    time = net[4:].mean(axis=0)
    basis = np.column_stack([np.ones(18), controls.factors])
    gaps = [
        (row - basis @ np.linalg.lstsq(basis[own == 0], row[own == 0])[0])[own == 1]
        for row, own in zip(net[:4] - time, d[:4], strict=True)
    ]
    results = fit(f"{TWO_WAY} | factors(2)", data)
    assert_allclose(results.params, [np.concatenate(gaps).mean(), controls.params["x"]], atol=1e-6)
    assert_allclose(results.effects_by_unit()["estimate"], [g.mean() for g in gaps], atol=1e-6)
    by_unit = fit('treatment(d, average="units") | fe(entity, time) | factors(2)', data)
    assert by_unit.params["ATT"] == pytest.approx(np.mean([g.mean() for g in gaps]))


def test_all_untreated_cells_give_the_least_squares_fit(draw):
    data = draw(missing=0.1, reversal=True)
    plain = fit('fe(entity, time) | factors(2, method="least-squares")', data[data["d"] == 0])
    results = fit(f"{ALL_CELLS} | factors(2)", data)
    assert_allclose(results.counterfactual, plain.predict(data), atol=1e-5)
    assert "reversal" in str(results)


@pytest.mark.parametrize("shape", [(12, 10), (8, 14)])
def test_matrix_completion_solves_its_convex_problem(draw, shape):
    n, t = shape
    data = draw(n=n, t=t)
    y, x, d = grids(data)
    penalty = 0.2 * np.linalg.norm(fit(TWO_WAY, data).resid.unstack() * (1 - d), 2)
    low_rank, slope = cp.Variable(shape), cp.Variable()
    effects = cp.Variable((n, 1)) @ np.ones((1, t)) + np.ones((n, 1)) @ cp.Variable((1, t))
    gaps = y - slope * x - effects - low_rank
    loss = cp.sum_squares(cp.multiply(1 - d, gaps)) / 2 + penalty * cp.normNuc(low_rank)
    cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    assert_allclose(fit(NUCLEAR, data).resid.unstack(), gaps.value, atol=2e-3)


def test_cce_regresses_on_the_controls_averages(draw):
    data = draw()
    y, x, d = grids(data)
    basis = np.column_stack([np.ones(18), y[4:].mean(axis=0), x[4:].mean(axis=0)])
    paths = [basis @ np.linalg.lstsq(basis[d[i] == 0], y[i, d[i] == 0])[0] for i in range(4)]
    results = fit("treatment(d) | cce()", data)
    assert list(results.params.index) == ["ATT"]
    assert_allclose(results.counterfactual.unstack()[:4], paths)


@pytest.mark.parametrize("clauses", METHODS[:5])
def test_whole_weights_equal_repeated_units(draw, clauses):
    data = draw(missing=0.05, noise=0.5).eval("w = 1 + entity % 3")
    copies = [data[data["w"] > k].eval(f"entity = entity + {100 * k}") for k in range(3)]
    weighted = pfm.panel(f"y ~ x | {clauses}", data, weights="w").fit()
    assert_allclose(weighted.params, fit(clauses, pd.concat(copies)).params, atol=1e-6)


def test_weights_that_change_over_time_give_weighted_least_squares(draw):
    data = draw(missing=0.05).eval("w = exp(sin(entity * time))")
    plain = pfm.panel("y ~ x | fe(entity, time)", data[data["d"] == 0], weights="w").fit()
    results = pfm.panel(f"y ~ x | {TWO_WAY}", data, weights="w").fit()
    gaps = data["y"] - plain.predict(data)
    assert results.params["ATT"] == pytest.approx(np.average(gaps, weights=data["w"] * data["d"]))
    assert_allclose(results.predict(data), plain.predict(data))


def test_a_unit_treated_only_outside_the_subset_is_a_control(draw):
    data, formula = draw(), f"y ~ x | {TWO_WAY} | factors(2)"
    results = pfm.panel(formula, data, subset="time < 14").fit()
    assert_allclose(results.tvalues, pfm.panel(formula, data.query("time < 14")).fit().tvalues)


@pytest.mark.parametrize("clauses", METHODS[1:3])
def test_without_noise_the_effects_are_exact(draw, clauses):
    data = draw(noise=0, missing=0.1)
    assert_allclose(fit(clauses, data).resid, data["effect"], atol=1e-6)


def test_without_never_treated_units_the_late_adopters_are_the_donors(draw):
    with pytest.warns(pfm.DataWarning, match=r"3 period\(s\) .* left out: 15, 16, 17"):
        results = fit(f"{TWO_WAY} | factors(2)", draw(n=24, treated=24, noise=0.01))
    assert_allclose(results.event_study().loc[0:, "estimate"], [1, 2, 3], atol=0.05)


def test_event_times_restart_and_count_rows_without_a_response(draw):
    data = draw(n=8, treated=0, t=10)
    data.loc[data["entity"] == 0, "d"] = [0, 0, 0, 1, 1, 1, 0, 0, 1, 1]
    data.loc[data["entity"] == 1, "d"] = [1, 1, 0, 0, 0, 0, 0, 0, 0, 0]
    data.loc[3, "y"] = np.nan
    results = fit(TWO_WAY, data)
    gaps, table = results.resid[0], results.event_study()
    expected = {-3: [0], -2: [1, 6], -1: [2, 7], 0: [8], 1: [4, 9], 2: [5]}
    assert table["estimate"].to_dict() == pytest.approx(
        {time: gaps[periods].mean() for time, periods in expected.items()}
    )
    assert (table["n_units"] == 1).all()
    assert results.effects_by_unit()["n_periods"].tolist() == [4, 2]


@pytest.mark.parametrize("clauses", METHODS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 20), power=st.integers(-5, 5))
def test_order_labels_and_units_do_not_matter(draw, clauses, seed, power):
    data = draw(missing=0.05, seed=seed)
    scale = 1.7 * 10.0**power
    changed = data.assign(entity=(5 * data["entity"] + 3) % 16, y=data["y"] * scale)
    changed = changed.assign(x=data["x"] / scale).sample(frac=1, random_state=seed)
    first, second = fit(clauses, data), fit(clauses, changed)
    assert second.params["ATT"] == pytest.approx(scale * first.params["ATT"], rel=1e-5)
    assert_allclose(second.tvalues, first.tvalues, rtol=1e-3)


@pytest.mark.parametrize("clauses", [*METHODS, f'{TWO_WAY} | factors("auto")'])
def test_results_predict_and_are_stored_whole(draw, clauses, tmp_path):
    data = draw(missing=0.05)
    results = fit(clauses, data)
    assert_allclose(results.predict(data), results.counterfactual, atol=1e-8)
    results.save(tmp_path / "fit.pfm")
    loaded = pfm.load(tmp_path / "fit.pfm")
    assert str(loaded) == str(results)
    pd.testing.assert_frame_equal(loaded.event_study(), results.event_study())
    assert "ATT" in pfm.compare([loaded]).to_frame().index


def test_plots_show_the_results(draw):
    data = draw()
    results = fit(f"{TWO_WAY} | factors(2)", data)
    table, ax = results.event_study(), pfm.plot.event_study(results)
    assert_allclose(ax.lines[1].get_ydata(), table.loc[0:, "estimate"])
    actual, imputed = pfm.plot.counterfactual(results).lines
    assert_allclose(actual.get_ydata() - imputed.get_ydata(), table["estimate"])
    actual, imputed = pfm.plot.counterfactual(results, 2).lines
    assert_allclose(actual.get_ydata(), data.loc[data["entity"] == 2, "y"])
    assert_allclose(imputed.get_ydata(), results.counterfactual[2])
    with pytest.raises(pfm.PanelError, match="not among the treated"):
        pfm.plot.counterfactual(results, 9)


def test_plots_count_the_units_and_give_the_time_step(draw):
    data = draw().eval("year = 1920 + 4 * time")
    results = pfm.panel(f"y ~ x | {TWO_WAY}", data, "entity", "year").fit()
    counts = results.event_study()["n_units"]
    paths, study = pfm.plot.counterfactual(results), pfm.plot.event_study(results, window=(-2, 4))
    assert paths.get_legend().get_texts()[0].get_text() == "actual (mean of 1 to 4 units)"
    for ax, shown in ((paths, counts), (study, counts.loc[-2:4])):
        (strip,) = [child for child in ax.child_axes if child.get_ylabel() == "units"]
        assert {round(bar.get_center()[0]): bar.get_height() for bar in strip.patches} == dict(
            shown
        )
        assert ax.get_xlabel().endswith("(one period is 4 years)")
    assert list(study.lines[0].get_xdata()) == [-2, -1]
    for window, message in ((3, "first and the last"), ((40, 50), "run from -15 to 5")):
        with pytest.raises(pfm.PanelError, match=message):
            pfm.plot.event_study(results, window=window)
