"""The choices that compare() offers, and the files that its table writes."""

import pickle
import re
import shutil
import subprocess
import sys

import docx
import openpyxl
import pytest

import panelformula as pfm

FORMULA = "=1+cmd|' /C calc'!A0"
PRICE, INCOME, LAG = "log(price / cpi)", "log(ndi / cpi)", "lag(log(sales))"


@pytest.fixture(scope="module")
def fits():
    data = pfm.datasets.load("cigar").query("state < 20")
    static = f"log(sales) ~ {PRICE} + {INCOME}"
    formulas = {
        "FE": f"{static} | fe(entity)",
        "Common correlated effects": f"{static} | cce()",
        "IV": f"log(sales) ~ [{PRICE} ~ log(pimin / cpi) + lag(log(pimin / cpi))] | fe(entity)",
        "Dynamic": f"{static} + {LAG} | fe(entity)",
        "Heterogeneous": f"{static} + {LAG} | mean_group()",
        "PMG": f"{static} + {LAG} | pooled_mean_group()",
    }
    options = {"PMG": {"cov_type": "unadjusted"}}
    return {name: pfm.panel(f, data).fit(**options.get(name, {})) for name, f in formulas.items()}


def terms(results, **options):
    table = pfm.compare(results, statistics=[], beneath=None, **options)
    return list(table.to_frame().index[1:])


def test_keep_drop_and_order(fits):
    fit = fits["Dynamic"]
    assert terms(fit, keep=["lag(log(sales), 1)", "log(price/cpi)"]) == [LAG, PRICE]
    assert terms(fit, drop="lag(*)") == [PRICE, INCOME]
    assert terms(fit, keep="log(*", drop=re.compile("ndi")) == [PRICE]
    assert terms(fit, order="Income", labels={INCOME: "Income"}) == ["Income", PRICE, LAG]
    assert terms(fit, keep=PRICE, order=INCOME) == [PRICE]


def test_one_name_stands_for_all_the_columns_of_a_term():
    data = pfm.simulate.factor_panel(6, 10).assign(g=list("abc") * 20)
    fit = pfm.panel("y ~ x + C(g) + lag(x, [1, 2]) - 1", data).fit()
    assert terms(fit, drop=["C(g)", "lag(x, [1,2])"]) == ["x"]


def test_long_run_effects_as_rows_and_as_columns(fits):
    table = pfm.compare(fits, stars=False).to_frame()
    for name in ("Dynamic", "Heterogeneous", "PMG"):
        effects = fits[name].long_run()
        assert table.loc[f"Long run: {PRICE}", name] == f"{effects.params[PRICE]:.3f}"
        own = pfm.compare([effects], stars=False).to_frame()["(1)"]
        assert own[PRICE] == table.loc[f"Long run: {PRICE}", name]
        assert own["Observations"] == table.loc["Observations", name]
    assert table.loc["Adjustment", "FE"] == ""
    assert list(table.loc["Mean group"])[3:] == ["no", "yes", "pooled"]
    assert "Adjustment" not in terms(fits["Dynamic"]) + terms(fits, long_run=False)


def test_each_kind_of_mean_group_is_named():
    data = pfm.simulate.factor_panel(12, 20)
    options = ["augmented=True, robust=True", "pool=['x']"]
    table = pfm.compare(
        [pfm.panel(f"y ~ x + lag(x) | mean_group({o})", data).fit() for o in options]
    )
    assert list(table.to_frame().loc["Mean group"]) == ["augmented, robust", "partly pooled"]
    assert "Cross-section averages" not in table.to_frame().index


def test_instruments_bring_their_strength_and_j(fits):
    fit, column = fits["IV"], pfm.compare(fits).to_frame()["IV"]
    strength, test = fit.first_stage.diagnostics["effective_f"], fit.test_overidentification()
    assert column["Effective first-stage F"] == f"{strength.item():.1f}"
    assert list(column[-2:]) == [f"{test.statistic:.2f}", f"[{test.pvalue:.3f}]"]


def test_a_choice_of_statistics(fits):
    fit, own = fits["FE"], {"Slopes": lambda fit: len(fit.params)}
    table = pfm.compare(fit, keep=PRICE, statistics=["aic", own, "nobs"], beneath="conf_int")
    low, high = fit.conf_int().loc[PRICE]
    expected = [f"[{low:.3f}, {high:.3f}]", f"{fit.aic:.3f}", "2", f"{fit.nobs:,}"]
    assert list(table.to_frame()["(1)"][2:]) == expected
    table = pfm.compare(fit, keep=PRICE, beneath="pvalue", stars=[0.05], notes="Mine.")
    assert list(table.to_frame()["(1)"][1:3]) == [f"{fit.params[PRICE]:.3f}*", "(<0.001)"]
    assert str(table).splitlines()[-2:] == ["P-values in parentheses. * p < 0.05.", "Mine."]


def test_a_dict_within_is_a_group(fits):
    table = pfm.compare({"A": [fits["FE"], fits["IV"]], "B": {"x": fits["FE"]}, "y": fits["FE"]})
    table = pickle.loads(pickle.dumps(table))
    assert list(table.to_frame()) == ["A (1)", "A (2)", "B x", "y"]
    assert re.search(r"\\multicolumn\{2\}\{c\}\{A\} & B & +\\\\", table.as_latex())
    assert table.as_html().count('colspan="2"') == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "log(prise / cpi)"}, r"Did you mean 'log\(price / cpi\)'"),
        ({"drop": [3]}, "names of terms"),
        ({"statistics": ["nob"]}, "Did you mean 'nobs'"),
        ({"statistics": "prsquared"}, "None of these fits has"),
        ({"long_run": True}, "lagged dependent variable"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"stars": 0.05}, "levels such as"),
        ({"notes": 3}, "must be text"),
    ],
)
def test_bad_choices_are_refused(fits, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.compare(fits["FE"], **options)


@pytest.fixture(scope="module")
def risky():
    data = pfm.simulate.factor_panel(10, 10).rename(columns={"x": FORMULA})
    fit = pfm.LeastSquares(-data.y, data[[FORMULA]], effects="entity").fit()
    return fit, pfm.compare({"=A1": {"1.5": fit, "@b\x00": fit}}, notes=["=2+2", "$x_t$"])


def test_excel_holds_numbers_and_no_formula(risky, tmp_path):
    fit, table = risky
    table.save(tmp_path / "table.xlsx", caption="=3")
    rows = list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.iter_rows())
    assert {cell.data_type for row in rows for cell in row} == {"s", "n"}
    assert [row[0].value for row in (rows[0], rows[4], rows[-2])] == ["=3", FORMULA, "=2+2"]
    assert rows[2][1].value == "1.5"
    assert [rows[4][1].value, rows[5][1].value] == [
        round(v.item(), 3) for v in (fit.params, fit.bse)
    ]
    assert '"***"' in rows[4][1].number_format


def test_word_holds_the_cells(risky, tmp_path):
    _, table = risky
    table.save(tmp_path / "table.DOCX", caption="Title")
    document = docx.Document(tmp_path / "table.DOCX")
    rows = [[cell.text.replace("−", "-") for cell in row.cells] for row in document.tables[0].rows]
    assert rows[0] == ["", "=A1", "=A1"]
    assert rows[2:] == table.to_frame().reset_index().to_numpy().tolist()
    assert document.paragraphs[0].text == "Title"
    assert document.paragraphs[-1].runs[1].font.subscript


def test_text_files_and_what_cannot_be_written(risky, tmp_path, monkeypatch):
    _, table = risky
    for suffix, text in {
        "tex": table.as_latex(),
        "md": table.as_markdown(),
        "html": table.as_html(),
    }.items():
        table.save(path := tmp_path / f"table.{suffix}")
        assert text in path.read_text(encoding="utf-8")
    with pytest.raises(pfm.PanelError, match=r"ends in one of \.tex"):
        table.save(tmp_path / "table.pdf")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(pfm.PanelError, match="pip install python-docx"):
        table.save(tmp_path / "table.docx")
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize(("copies", "n_tabulars"), [(1, 1), (2, 2)])
def test_six_columns_fit_an_article_and_more_continue(fits, tmp_path, copies, n_tabulars):
    labels = {PRICE: r"Real price of a pack of cigarettes, $\log p_{it}$ (US$)"}
    table = pfm.compare({f"Group {k}": fits for k in range(copies)}, labels=labels, notes="5% & up")
    table.save(path := tmp_path / "table.tex", "100% of $N$", "tab:a", standalone=True)
    assert path.read_text(encoding="utf-8").count(r"\toprule") == n_tabulars
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", path.name]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-1500:]
    assert not re.search("Overfull|too large", run.stdout)


def test_a_table_that_fits_in_smaller_type_breaks_no_line():
    data = (
        pfm.simulate.factor_panel(10, 20).reset_index().rename(columns={"entity": "Country Code"})
    )
    fit = pfm.panel("y ~ x | fe(entity)", data, "Country Code", "time").fit()
    labels = {"x": "Long run: Population growth (%)"}
    latex = pfm.compare(
        dict.fromkeys(["FE", "CCE", "CCE mean group"], fit), labels=labels
    ).as_latex()
    assert latex.count(r"\begin{tabular}") == 1
    assert "Country Code" in latex
    assert r"Population growth (\%)" in latex
