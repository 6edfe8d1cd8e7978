import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelformula.report.formats.latex import latex_table, latex_text
from panelformula.report.formats.text import markdown_table, text_table
from panelformula.report.formats.web import html_table, html_text
from panelformula.report.maths import literal, split_maths, unstyled
from panelformula.report.table import Table


@pytest.mark.parametrize("form", [text_table, markdown_table, latex_table, html_table])
@pytest.mark.parametrize("gap", ["\n", "\r\n", " \n\n", "\t", "\u2028"])
def test_names_with_line_breaks_stay_in_their_row(form, gap):
    def laid_out(name):
        return form(Table.from_frame(pd.DataFrame({name: [1.5]}, [name])))

    assert laid_out(f"real{gap}output") == laid_out("real output")


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (r"$\Delta y_{t-1}$", "Δy_(t−1)"),
        (r"CO$_2$ and R$^2$", "CO_2 and R²"),
        (r"$\hat\beta \le \frac{a + b}{2}$", "β̂≤(a+b)/2"),
        (r"$\log \text{real GDP}$ in \$", "log real GDP in $"),
    ],
)
def test_mathematics_without_tex(label, text):
    assert unstyled(label) == text


def test_mathematics_in_latex_and_html():
    assert latex_text("5% of $τ_{i}$") == r"5\% of ${\tau}_{i}$"
    assert html_text("$x^2$ <") == "<i>x</i><sup>2</sup> &lt;"


@pytest.mark.parametrize("label", ["$5 to $10", "US$/C$", "Price ($m) and cost ($m)", "$5-$10"])
def test_money_is_not_mathematics(label):
    assert split_maths(label) == [(label, False)]


@settings(max_examples=100, derandomize=True, database=None)
@given(st.text(r"$\x_{} ", max_size=8))
def test_a_name_is_never_mathematics(name):
    assert unstyled(literal(name)) == name


@settings(max_examples=30, derandomize=True, database=None)
@given(st.lists(st.floats(-1e5, 1e5), min_size=4, max_size=4))
def test_decimal_points_align(numbers):
    forms = ["{:.3f}***", "({:.3f})", "{:.1f}", "{:.2e}*"]
    rows = [["row", form.format(number)] for form, number in zip(forms, numbers, strict=True)]
    lines = text_table(Table([["", "heading"], *rows], is_centred=True)).splitlines()[2:]
    assert len({line.index(".") for line in lines}) == 1
