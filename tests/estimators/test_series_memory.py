import numpy as np
import pandas as pd
import pytest

import panelformula as pfm


@pytest.fixture
def wide():
    noise = np.random.default_rng(0).standard_normal((300, 4))
    return pd.DataFrame(pfm.fracdiff(noise, [0.4, 0, -0.25, -0.45]), columns=list("abcd"))


@pytest.mark.parametrize("m", [None, 12])
def test_local_whittle_matches_pyelw(wide, m):
    pyelw = pytest.importorskip("pyelw")
    fits = [pyelw.LW().fit(wide[name].to_numpy(), m=m) for name in wide]
    table = pfm.local_whittle(wide.iloc[:, :3], m)
    np.testing.assert_allclose(table["memory"], [fit.d_hat_ for fit in fits[:3]], atol=1e-6)
    np.testing.assert_allclose(table["std_error"], [fit.se_ for fit in fits[:3]], atol=1e-6)


@pytest.mark.parametrize(("memory", "level"), [(0.1, "mean"), (1.3, "init")])
def test_exact_local_whittle_matches_pyelw(memory, level):
    pyelw = pytest.importorskip("pyelw")
    x = 50 + pfm.fracdiff(np.random.default_rng(1).standard_normal(400), -memory)
    centred = x - (x.mean() if level == "mean" else x[0])
    expected = pyelw.ELW().fit(centred)
    ours = pfm.local_whittle(x, exact=True)
    assert ours["memory"] == pytest.approx(expected.d_hat_, abs=1e-5)
    assert ours["std_error"] == pytest.approx(expected.se_, rel=1e-2)


def test_each_series_keeps_its_own_span(wide):
    ragged = wide.copy()
    ragged.iloc[:50, 1] = ragged.iloc[-20:, 2] = np.nan
    table, filtered = pfm.local_whittle(ragged), pfm.fracdiff(ragged, 0.3)
    for name in ragged:
        alone = ragged[name].dropna()
        np.testing.assert_allclose(table.loc[name], pfm.local_whittle(alone))
        pd.testing.assert_series_equal(filtered[name].dropna(), pfm.fracdiff(alone, 0.3))


def test_a_panel_variable_is_read_unit_by_unit(wide):
    long = wide.unstack().sample(frac=1, random_state=0)
    np.testing.assert_allclose(pfm.local_whittle(long), pfm.local_whittle(wide))
    orders = pd.Series({"d": 0.1, "c": 0.2, "b": 0.3, "a": 0.4})
    filtered = pfm.fracdiff(long, orders)
    assert filtered.index.equals(long.index)
    np.testing.assert_allclose(filtered.unstack(0), pfm.fracdiff(wide, [0.4, 0.3, 0.2, 0.1]))


def test_units_of_measurement_do_not_matter(wide):
    for exact in (False, True):
        moved = pfm.local_whittle(1e9 - 1e7 * wide, exact=exact)
        np.testing.assert_allclose(moved, pfm.local_whittle(wide, exact=exact), atol=1e-6)


def test_plain_estimate_warns_where_it_is_unreliable(wide):
    with pytest.warns(pfm.InferenceWarning, match="exact=True"):
        pfm.local_whittle(wide["b"].cumsum())
    with pytest.warns(pfm.ConvergenceWarning, match="bound"):
        pfm.local_whittle(pfm.fracdiff(wide["b"], -3), exact=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: pfm.local_whittle(x.mask(x == x.iloc[9, 1])), "gaps, but b .* after 8"),
        (lambda x: pfm.fracdiff(x.assign(c=np.inf), 1), "infinite"),
        (lambda x: pfm.fracdiff(x.assign(c="1,5"), 1), "'c'"),
        (lambda x: pfm.fracdiff(x, [0.1, 0.2]), "each of the 4"),
        (lambda x: pfm.fracdiff(x, np.nan), "d must be"),
        (lambda x: pfm.fracdiff([], 1), "shape"),
        (lambda x: pfm.fracdiff(x.set_index(pd.date_range("2000", periods=300))[::-1], 1), "sort"),
        (lambda x: pfm.local_whittle(x.assign(d=1.0)), "constant"),
        (lambda x: pfm.local_whittle(x, 200), "400 observations"),
        (lambda x: pfm.local_whittle(x.head(5)), "8 observations"),
    ],
)
def test_bad_input_is_refused(wide, call, message):
    with pytest.raises(pfm.PanelError, match=message):
        call(wide)
