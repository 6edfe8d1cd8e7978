import warnings

import numpy as np
import pytest

import panelformula as pfm


def test_the_fan_shows_the_forecasts(data):
    results = pfm.panel("y ~ lag(y) | quantile(0.1, 0.3, 0.5, 0.7, 0.9)", data).fit()
    ax, table = pfm.plot.forecast(results, 2, h=2, history=5), results.forecast(2).loc[2]
    actual, median = ax.lines
    np.testing.assert_allclose(actual.get_ydata()[:5], data.loc[2, "y"].tail(5))
    np.testing.assert_allclose(median.get_xydata()[1:], table[0.5].reset_index())
    for band, limits in zip(ax.collections, ([0.1, 0.9], [0.3, 0.7]), strict=True):
        corners = band.get_paths()[0].vertices
        np.testing.assert_allclose(
            np.unique(corners[corners[:, 0] == 29, 1]), table.loc[29, limits]
        )
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["actual (2)", "10% to 90%", "30% to 70%", "forecast, 50%"]


def test_a_mean_on_periods_written_as_text(data):
    dated = data.rename(lambda t: f"{2000 + t // 4}Q{t % 4 + 1}", level="time")
    results = pfm.panel("y ~ lag(y)", dated).fit()
    ax = pfm.plot.forecast(results, h=2)
    np.testing.assert_allclose(ax.lines[1].get_ydata()[1:], results.forecast(2).loc[1])
    with pytest.raises(pfm.PanelError, match="99 is not among the units"):
        pfm.plot.forecast(results, 99)
    with pytest.raises(pfm.PanelError, match=r"Call \.fit\(\) first"):
        pfm.plot.forecast(results.model)


def test_the_chart_warns_only_of_its_own_unit(data):
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    ragged = data[(entity != 3) | (time > time.max() - 8)]
    results = pfm.panel("y ~ lag(y) | fe(entity) | quantile(0.1, 0.5)", ragged).fit()
    with warnings.catch_warnings(action="error", category=pfm.PanelWarning):
        pfm.plot.forecast(results, 2, h=1)
    with pytest.warns(pfm.InferenceWarning, match="too few periods of their own: 3"):
        pfm.plot.forecast(results, 3, h=1)
