"""The plot of coefficients, labels, named outliers and common scales."""

import inspect

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.simulate import factor_panel


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_coefficients_of_several_fits():
    data = factor_panel(10, 20)
    fits = {
        "A": pfm.panel("y ~ x", data).fit(),
        "B": pfm.panel("y ~ lag(x) + x | entity", data).fit(),
    }
    ax = pfm.plot.coefficients(fits, alpha=0.1, labels={"lag(x, 1)": "$x_{t-1}$ in US$"})
    assert (ticks(ax), keys(ax)) == (["x", r"$x_{t-1}$ in US\$"], ["A", "B"])
    assert_allclose(ax.lines[1].get_xdata(), fits["B"].params[::-1])
    assert list(np.round(ax.lines[1].get_ydata())) == [0, 1]
    ends = [segment[:, 0] for segment in ax.collections[1].get_segments()]
    assert_allclose(ends, fits["B"].conf_int(0.1)[::-1])
    assert ticks(pfm.plot.coefficients(fits, "x")) == ["A", "B"]
    assert ticks(pfm.plot.coefficients(fits["A"], ["Intercept", "x"])) == ["Intercept", "x"]
    with pytest.raises(pfm.PanelError, match="none is left"):
        pfm.plot.coefficients(fits, drop="*")


@pytest.mark.parametrize("name", pfm.plot.__all__)
def test_every_plot_takes_labels(name):
    assert "labels" in inspect.signature(getattr(pfm.plot, name)).parameters


def test_outlying_units_are_named():
    data = factor_panel(40, 30)
    slopes = pd.Series(np.linspace(0, 1, 40), data.index.unique(0))
    slopes[[7, 12, 21]] = 9, 5, -9
    data["y"] = data["x"].mul(slopes, level=0) + 0.01 * data["y"]
    results = pfm.panel("y ~ x | mean_group()", data).fit()
    ax = pfm.plot.unit_slopes(results, labels={7: "Seven", "x": "Price", "entity": "Firm"})
    named = {text.get_text(): round(text.xy[1]) for text in ax.texts}
    assert named == {"Seven": 9, "12": 5, "21": -9}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Firm, by rank", "Price")


def test_averages_are_drawn_alike_in_any_units():
    data = factor_panel(10, 30)
    fit, scaled = (
        pfm.panel("y ~ x | cce(lags=1)", own).fit()
        for own in (data, data.assign(x=1e4 * data["x"]))
    )
    for plot in (pfm.plot.factors, pfm.plot.loadings):
        ax, other = plot(fit, labels={"x": "price"}), plot(scaled)
        assert keys(ax) == ["mean(y)", "mean of price"]
        assert_allclose(ax.lines[1].get_ydata(), other.lines[1].get_ydata(), rtol=1e-6)
    raw = pfm.plot.factors(scaled, standardize=False)
    assert_allclose([line.get_ydata() for line in raw.lines], scaled.factors.T)


def test_a_title_stands_clear_of_the_legend():
    ax = pfm.plot.factors(pfm.panel("y ~ x | cce()", factor_panel(6, 12)).fit())
    title = ax.set_title("A title")
    ax.figure.canvas.draw()
    assert title.get_window_extent().ymin >= ax.get_legend().get_window_extent().ymax
    assert [text.get_text() for text in ax.legend().get_texts()] == ["mean(y)", "mean(x)"]


def test_names_cover_no_point_and_no_other_name():
    data = factor_panel(170, 12)
    slopes = np.r_[
        -2.8, -2.6, -1.6, -1.4, -1.15, -1.14, -1.13, -1.1, np.linspace(-0.5, 0.1, 161), 1
    ]
    data["y"] = data["x"].mul(pd.Series(slopes, data.index.unique(0)), level=0) + 1e-3 * data["y"]
    ax = pfm.plot.unit_slopes(pfm.panel("y ~ x | mean_group()", data).fit())
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(name) for name in ax.texts]  # without the leading lines
    points = ax.transData.transform(ax.lines[0].get_xydata())
    assert len(boxes) == 8
    assert [box.count_contains(points) for box in boxes] == [0] * 8
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 8
