"""diagnose() reads the tests rightly, and its formulas run."""

import pickle
import re
import warnings

import numpy as np
import pytest

import panelformula as pfm
from panelformula.simulate import factor_panel, kapetanios_serlenga_shin
from panelformula.simulate.draws import autoregress, to_frame

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.errors.PanelWarning")


def suggestions(formula, data):
    return list(pfm.panel(formula, data).fit().diagnose().suggestions)


@pytest.mark.parametrize(
    "clauses",
    [
        "",
        "| fe(entity, time)",
        "| fe(entity, time, trend)",
        "| cce(lags=1) | mean_group()",
        "| factors(1)",
        "| fe(entity) | quantile(0.25, 0.75)",
        "| fe(entity) | factors(1) | quantile(0.5)",
    ],
)
def test_every_suggested_formula_runs(clauses):
    data = factor_panel(30, 40, n_factors=5, slope_variance=0.3)
    formulas = suggestions(f"y ~ x {clauses}", data)
    assert formulas
    for formula in formulas:
        assert ("quantile" in formula) == ("quantile" in clauses) or "nonstationary" in formula
        assert "x" in pfm.panel(formula, data).fit().params.index


def test_advice_follows_the_design():
    assert suggestions("y ~ x | fe(entity)", factor_panel(n_factors=0)) == []
    assert suggestions("y ~ x | fe(entity)", factor_panel())[0] == "y ~ x | cce()"
    assert suggestions("y ~ x | factors(1)", factor_panel(n_factors=2))[0] == "y ~ x | factors(2)"
    mixed = factor_panel(n_factors=0, slope_variance=0.2)
    assert suggestions("y ~ x | fe(entity)", mixed) == ["y ~ x | fe(entity) | mean_group()"]
    unrelated = kapetanios_serlenga_shin(experiment=1, slope_variance=0)
    diagnosis = pfm.panel("y ~ x | fe(entity, time) | factors(2)", unrelated).fit().diagnose()
    assert diagnosis.recommendation is None
    assert "Two-way FE agrees with this fit" in str(diagnosis)
    related = kapetanios_serlenga_shin(experiment=3, slope_variance=0)
    table = pfm.panel("y ~ x | fe(entity, time)", related).fit().diagnose().table
    assert table.loc["loadings correlation", "reading"] == "two-way FE is biased"


def test_a_model_without_a_formula_gets_one_that_runs():
    data = factor_panel(30, 30).rename(columns={"x": "real | price"})
    model = pfm.LeastSquares(data["y"], data[["real | price"]], effects="entity")
    formula = next(iter(model.fit().diagnose().suggestions))
    assert formula == "y ~ Q('real | price') | cce()"
    assert pfm.panel(formula, data).fit().nobs == 900


def test_tests_that_the_sample_cannot_support_are_listed():
    diagnosis = pfm.panel("y ~ x | fe(entity)", factor_panel(30, 6)).fit().diagnose()
    assert list(diagnosis.skipped) == ["unit root"]
    assert "Not run, unit root" in str(diagnosis)
    assert str(pickle.loads(pickle.dumps(diagnosis))) == str(diagnosis)


@pytest.mark.parametrize(
    ("name", "entity", "time", "terms"),
    [
        ("cigar", "state", "year", "log(sales) ~ log(price / cpi) + log(ndi / cpi)"),
        ("empluk", "firm", "year", "log(emp) ~ log(wage) + log(capital)"),
        ("grunfeld", "firm", "year", "inv ~ value + capital"),
        ("parity", "country", "time", "ls ~ ld"),
        ("produc", "state", "year", "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"),
        ("pwt", "isocode", "year", "diff(log(rgdpna)) ~ lag(csh_i) + diff(log(pop))"),
    ],
)
def test_following_the_advice_ends_within_three_steps(name, entity, time, terms):
    data, path = pfm.datasets.load(name), [f"{terms} | fe(entity, time)"]
    while path[-1] is not None:
        assert len(path) <= 4, path
        results = pfm.panel(path[-1], data, entity, time).fit("clustered")
        with warnings.catch_warnings(action="error"):
            diagnosis = results.diagnose()
        assert set(diagnosis.findings.values()) <= {"found", "not found", "cannot tell"}
        unsure = {name for name, found in diagnosis.findings.items() if found == "cannot tell"}
        assert unsure == set(diagnosis.doubts)
        said = [*diagnosis.notes, *diagnosis.doubts.values(), *diagnosis.skipped.values()]
        assert not re.search(r"\w=|max_factors|max_iter", " ".join(said))
        path.append(diagnosis.recommendation)
    assert len(set(path)) == len(path)


def test_a_trending_factor_is_not_read_as_absent(cigar):
    formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi) | fe(entity, time)"
    diagnosis = pfm.panel(formula, cigar, "state", "year").fit().diagnose()
    assert diagnosis.tests["cross dependence"].pvalue > 0.05
    assert diagnosis.table.loc["cross dependence", "reading"] == "cannot tell"
    assert "trending" in diagnosis.doubts["cross dependence"]
    assert diagnosis.recommendation.endswith("| cce()")


def test_a_clean_panel_reads_not_found_and_a_small_one_cannot_tell():
    def findings(*shape):
        results = pfm.panel("y ~ x | fe(entity)", factor_panel(*shape, n_factors=0)).fit()
        return results.diagnose().findings

    assert list(findings(50, 50).values()) == ["not found", "not found", "found"]
    assert findings(6, 8)["slope homogeneity"] == "cannot tell"


@pytest.mark.parametrize(
    ("n_periods", "terms"), [(25, "diff(y) ~ diff(x)"), (60, "y ~ x + lag(y) + lag(x)")]
)
def test_a_spurious_regression_is_led_to_differences_or_lags(n_periods, terms):
    rng = np.random.default_rng(0)
    y, x = autoregress(rng.standard_normal((2, 40, n_periods)), 1.0)
    data = to_frame({"y": y, "x": x}, {}, rng)
    assert suggestions("y ~ x | cce()", data)[0] == f"{terms} | cce()"


def test_averages_that_would_absorb_a_treatment_are_not_suggested():
    data = factor_panel(20, 24).eval("treated = (time > 12) * (entity < 8) * 1.0")
    assert suggestions("y ~ treated | fe(entity)", data) == [
        'y ~ treated | fe(entity, time) | factors("auto")'
    ]


def test_a_fallback_to_cdw_names_its_cause_and_a_remedy_that_works():
    data = factor_panel(60, 40, n_factors=0)
    entity, time = (data.index.codes[level] for level in (0, 1))
    data = data[(entity < 35) | (time >= 23)]  # late entrants make the second part short
    terms = "y ~ lag(y) + x + I(x**2)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelWarning)
        many, few = (pfm.panel(f"{terms} | cce(lags={k})", data).fit() for k in (3, 0))
    doubt = many.diagnose().doubts["cross dependence"]
    assert re.search(r"fits 13 coefficient.* have \d+ and \d+ periods.*cce\(lags=", doubt)
    assert few.diagnose().tests["cross dependence"].method == "split-lm"
    small = pfm.panel("y ~ x | fe(entity, time)", factor_panel(7, 40, n_factors=0)).fit()
    with pytest.raises(pfm.EstimationError, match="needs 9 units, but this fit has 7"):
        small.test_cross_dependence("split-lm")
