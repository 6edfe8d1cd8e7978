import pandas as pd
import pytest

from panelformula.report.markup import Table


@pytest.mark.parametrize("form", ["as_text", "as_markdown", "as_latex", "as_html"])
@pytest.mark.parametrize("gap", ["\n", "\r\n", " \n\n", "\t", "\u2028"])
def test_names_with_line_breaks_stay_in_their_row(form, gap):
    def laid_out(name):
        return getattr(Table.from_frame(pd.DataFrame({name: [1.5]}, [name])), form)()

    assert laid_out(f"real{gap}output") == laid_out("real output")
