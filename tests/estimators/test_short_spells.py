"""Unit trends over short spells of a long axis, against least squares in each unit's own time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.data import index

LENGTH = 12


def spells(n_units, n_periods):
    rng = np.random.default_rng(0)
    dates = np.linspace(0, n_periods - LENGTH, n_units).astype(int)[:, None] + np.arange(LENGTH)
    data = pd.DataFrame({"i": np.repeat(np.arange(n_units), LENGTH), "t": dates.ravel()})
    x, noise = rng.normal(size=(2, len(data)))
    curves = np.outer(rng.normal(size=n_units), np.linspace(-2, 2, LENGTH) ** 3).ravel()
    return data.assign(x=x + curves, y=x + 3 * curves + noise, w=rng.uniform(0.5, 2, len(data)))


def exact_fit(data, degree, has_time):
    """Return the slope, the sum of squares and its degrees of freedom, by QR and the SVD."""
    roots = np.sqrt(data["w"].to_numpy()).reshape(-1, LENGTH, 1)
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, LENGTH), degree)
    contrasts = np.linalg.qr(roots * powers, mode="complete")[0][..., degree + 1 :] * roots
    columns = data[["y", "x"]].to_numpy()
    if has_time:
        columns = np.hstack([columns, pd.get_dummies(data["t"])])
    net = np.vstack(contrasts.swapaxes(1, 2) @ columns.reshape(len(roots), LENGTH, -1))
    left, sizes, _ = np.linalg.svd(net[:, 2:], full_matrices=False)
    left = left[:, sizes > 1e-13]
    y, x = (net[:, :2] - left @ (left.T @ net[:, :2])).T
    slope = x @ y / (x @ x)
    return slope, np.sum((y - slope * x) ** 2), len(y) - left.shape[1] - 1


@pytest.fixture(params=["grid", "rows"])
def layout(request, monkeypatch):
    monkeypatch.setattr(index, "SMALL_GRID", 0 if request.param == "rows" else 10**9)
    monkeypatch.setattr(index, "SPARSE_SHARE", 2)


@pytest.mark.parametrize(
    ("degree", "time", "n_periods"),
    [(3, "", 800), (4, "", 800), (4, "", 9000), (2, "time, ", 800), (4, "time, ", 400)],
)
def test_the_fit_is_exact(degree, time, n_periods, layout):
    data = spells(n_periods // 3 if time else 70, n_periods)
    formula = f"y ~ x | fe(entity, {time}trend({degree}))"
    fit = pfm.panel(formula, data, "i", "t", weights="w").fit()
    slope, squares, freedom = exact_fit(data, degree, bool(time))
    assert fit.df_resid == freedom
    assert fit.params["x"] == pytest.approx(slope, rel=1e-7)
    rows = fit.augment(data)
    assert np.sum(rows["w"] * rows["resid"] ** 2) == pytest.approx(squares, rel=1e-7)


def test_predictions_and_the_jackknife_keep_the_cubic(layout):
    data, formula = spells(8, 800), "y ~ x | fe(entity, trend(3))"
    fit = pfm.panel(formula, data, "i", "t").fit("jackknife")
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-6)
    slopes = [exact_fit(data[data["i"] != unit].assign(w=1), 3, False)[0] for unit in range(8)]
    variance = 7 / 8 * np.sum((np.array(slopes) - fit.params["x"]) ** 2)
    assert fit.bse["x"] == pytest.approx(variance**0.5)


def test_moving_the_spells_apart_changes_no_correction(layout):
    apart, formula = spells(70, 800), "y ~ lag(y) + x | fe(entity, trend(3))"
    together = apart.assign(t=apart.groupby("i").cumcount())
    fits = [pfm.panel(formula, data, "i", "t").fit() for data in (apart, together)]
    assert_allclose(*(fit.bias_corrected("iterated").params for fit in fits), rtol=1e-6)


def test_a_mean_group_keeps_the_cubic():
    data = spells(70, 800).assign(w=1)
    fit = pfm.panel("y ~ x | fe(entity, trend(3)) | mean_group()", data, "i", "t").fit()
    slopes = [exact_fit(unit, 3, False)[0] for _, unit in data.groupby("i")]
    assert_allclose(fit.unit_params["x"], slopes)


@pytest.mark.parametrize("clause", ["quantile(0.5)", "factors(1)"])
def test_methods_on_shared_powers_refuse(clause):
    with pytest.raises(pfm.EstimationError, match=r"trends of degree 3.*very short"):
        pfm.panel(f"y ~ x | fe(entity, trend(3)) | {clause}", spells(300, 800), "i", "t").fit()


def test_effects_that_rounding_hides_are_refused():
    model = pfm.panel("y ~ x | fe(entity, time, trend(4))", spells(1700, 5000), "i", "t")
    with pytest.raises(pfm.EstimationError, match="cannot be told apart"):
        model.fit()
