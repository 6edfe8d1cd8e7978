import pickle
import re

import pytest

import panelformula as pfm
from panelformula.estimators.estimate import Note
from panelformula.report.code_spans import with_code
from panelformula.report.markup import format_pvalue
from panelformula.report.summary import Summary, state_pvalue
from panelformula.simulate import factor_panel


def printed_row(summary, label):
    lines = [line.strip() for line in str(summary).splitlines()]
    return next(line[len(label) :].split() for line in lines if line.startswith(label + " "))


def test_quantiles_print_side_by_side():
    results = pfm.panel("y ~ x | fe(entity) | quantile(.25, .5, .75)", factor_panel(10, 20)).fit()
    summary = pickle.loads(pickle.dumps(results.summary(alpha=0.1)))
    for label, values in {
        "x": results.params.loc["x"],
        "std err": results.bse.loc["x"],
        "lower 90%": results.conf_int(0.1)[0],
        "upper 90%": results.conf_int(0.1)[1],
    }.items():
        assert printed_row(summary, label) == [f"{value:.4f}" for value in values]
    assert summary.tables[1].loc["x[0.5]", "coef"] == results.params.loc["x", 0.5]


def test_many_quantiles_continue_below():
    levels = ", ".join(str(k / 10) for k in range(1, 10))
    text = str(pfm.panel(f"y ~ x | quantile({levels})", factor_panel(10, 20)).fit())
    assert [line.count("τ =") for line in text.splitlines() if line.strip()[:3] == "τ ="] == [5, 4]


def test_no_pvalue_prints_as_zero():
    assert [format_pvalue(p) for p in (0, 9.9e-5, 1e-4, 1)] == [
        *["<0.0001"] * 2,
        "0.0001",
        "1.0000",
    ]
    assert (state_pvalue(0), state_pvalue(0.5)) == ("p < 0.0001", "p = 0.5000")
    results = pfm.panel("y ~ x | quantile(.25, .75)", factor_panel(30, 40)).fit()
    for shown in (results, results[0.25], results.test_cross_dependence("cd")):
        assert "<0.0001" in str(shown)
        assert "0.0000" not in str(shown)
    test = results[0.25].t_test("x = -5")
    assert "<0.001" in str(test)
    assert type(pickle.loads(pickle.dumps(test))).__module__.startswith("statsmodels")


def test_a_warning_looks_unlike_a_note():
    summary = Summary("Title", {"N": 1}, notes=["Routine.", Note("Beware.", pfm.InferenceWarning)])
    assert str(summary).splitlines()[-2:] == ["Routine.", "Warning: Beware."]
    routine, warning = summary.as_html().splitlines()[-3:-1]
    assert "background" in warning
    assert "background" not in routine
    assert summary.extra_txt == ["Routine.", "Beware."]


def test_a_suggested_formula_looks_like_code():
    diagnosis = pfm.panel("y ~ x | fe(entity)", factor_panel(30, 30)).fit().diagnose()
    code = re.findall("<code.*?>(.*?)</code>", diagnosis._repr_html_().replace("&quot;", '"'))
    assert diagnosis.suggestions
    assert set(code) >= {diagnosis.formula, *diagnosis.suggestions}


@pytest.mark.parametrize(
    ("sentence", "code"),
    [
        ("It is biased; see bias_corrected().", ["bias_corrected()"]),
        ("Call .fit() to estimate.", [".fit()"]),
        ("That is | fe(entity, time).", ["| fe(entity, time)"]),
        ("Try log(y) ~ x + lag(log(y)) | cce() first.", ["log(y) ~ x + lag(log(y)) | cce()"]),
        ('Use method="robust", or half_life=2.5.', ["method=&quot;robust&quot;", "half_life=2.5"]),
        ("3 unit(s) are I(1), by chi2(3) and F(1, 9) (Bai 2009).", []),
    ],
)
def test_code_within_a_sentence(sentence, code):
    assert re.findall("<code.*?>(.*?)</code>", with_code(sentence)) == code
