import contextlib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.simulate import factor_panel


def test_quantile_plot_draws_the_estimates_and_band():
    results = pfm.panel("y ~ x | fe(entity) | quantile(.2, .5, .8)", factor_panel(10, 30)).fit()
    ax = plt.subplots()[1]
    assert pfm.plot.quantile_coefficients(results, alpha=0.1, ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), results.params.loc["x"].reset_index())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(results.conf_int(0.1)))


@pytest.mark.parametrize("n_entities", [10, 60])
@pytest.mark.parametrize("labels", ["integers", "periods", "text"])
def test_plots_draw_the_results_own_numbers(n_entities, labels):
    data = factor_panel(n_entities, 20, missing=0.05)
    periods = pd.period_range("2001Q1", periods=20, freq="Q")
    if labels != "integers":
        data.index = data.index.set_levels(
            periods if labels == "periods" else periods.astype(str), level=1
        )
    results = pfm.panel("y ~ x | factors(1) | mean_group()", data).fit()
    assert_allclose(pfm.plot.factors(results).lines[0].get_ydata(), results.factors.factor1)
    assert_allclose(
        pfm.plot.loadings(results).lines[0].get_ydata(), sorted(results.loadings.factor1)
    )
    assert_allclose(
        pfm.plot.unit_slopes(results).lines[0].get_ydata(), sorted(results.unit_params.x)
    )
    assert pfm.plot.missing_cells(results).images[0].get_array().sum() == results.nobs


def test_heat_map_and_scree_show_the_residuals():
    results = pfm.panel("y ~ x | fe(entity)", factor_panel(12, 30)).fit()
    resid = results.resid.unstack().to_numpy()
    image = pfm.plot.residual_correlations(results).images[0].get_array()
    assert_allclose(np.sort(image.ravel()), np.sort(np.corrcoef(resid).ravel()))
    squares = np.linalg.svd(resid, compute_uv=False) ** 2
    heights = [bar.get_height() for bar in pfm.plot.scree(results).patches]
    assert_allclose(heights, squares[:10] / squares.sum())


def test_names_are_not_read_as_mathematics():
    name = r"_price $\in$ {US$}$"
    data = factor_panel(10, 20).rename(columns={"x": name})
    results = pfm.CommonCorrelatedEffects(data.y, data[[name]], mean_group=True).fit()
    for ax in (pfm.plot.unit_slopes(results), pfm.plot.factors(results)):
        ax.figure.canvas.draw()
    assert name.replace("$", r"\$") in ax.get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize(
    "name", ["quantile_coefficients", "factors", "memory", "cumulative_returns"]
)
def test_a_plot_says_what_it_needs(name):
    with pytest.raises(pfm.PanelError, match="This plot needs"):
        getattr(pfm.plot, name)(pfm.panel("y ~ x", factor_panel(5, 5)).fit())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_plot_of_every_family_is_drawn_or_refused_clearly(family):
    design, formula, options = FAMILIES[family]
    results = pfm.panel(formula, design()).fit(**options)
    assert "Observations" in pfm.compare(results).as_latex()
    ax = plt.subplots()[1]
    for name in pfm.plot.__all__:
        ax.clear()
        with contextlib.suppress(pfm.PanelError):
            assert getattr(pfm.plot, name)(results, ax=ax) is ax
    ax.clear()
    for term in getattr(results, "unit_params", ()):
        assert pfm.plot.unit_slopes(results, term, ax=ax).get_ylabel() == term


@pytest.mark.parametrize("plot", [pfm.plot.scree, pfm.plot.residual_correlations])
def test_plots_of_residuals_say_what_to_pass(plot):
    data = factor_panel(6, 12)
    policy = pfm.panel("ret ~ size | portfolio()", pfm.simulate.ergemen_taamouti(6, 60))
    for wrong, message in [
        (policy.fit(), "residuals of one regression; it got PortfolioResults"),
        (pfm.panel("y ~ x", data), r"Call \.fit\(\)"),
        (pfm.panel("y ~ x | quantile(0.3, 0.6)", data).fit(), r"results\[0\.3\]"),
        (pfm.panel("y ~ x", data.assign(y=2 * data["x"])).fit(), "residuals.* vary"),
    ]:
        with pytest.raises(pfm.PanelError, match=message):
            plot(wrong)
    with pytest.raises(pfm.PanelError, match="ax must be one set"):
        plot(pfm.panel("y ~ x", data).fit(), ax=plt.subplots(1, 2)[1])


def test_units_that_are_too_short_for_slopes_of_their_own():
    results = pfm.panel("y ~ x", factor_panel(6, 12).query("time == 1")).fit()
    with pytest.raises(pfm.PanelError, match="no unit can estimate x"):
        pfm.plot.unit_slopes(results)


def test_the_module_lists_only_plots():
    assert dir(pfm.plot) == sorted(pfm.plot.__all__)
