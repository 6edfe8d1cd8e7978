"""statsmodels' results of a test of restrictions, with p-values that never print as zero.

Import this module on first use, since statsmodels' own is slow to load.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats import contrast

from panelformula.report.markup import format_pvalue

_PVALUE_COLUMN = 4


class ContrastResults(contrast.ContrastResults):
    """The outcome of ``t_test`` or ``wald_test``."""

    def summary(self, *arguments: Any, **options: Any) -> Any:
        """Return statsmodels' table, or its line of text for a joint test."""
        summary = super().summary(*arguments, **options)
        if isinstance(summary, str):
            return summary.replace("p=0.0,", "p<0.0001,")
        for row, pvalue in zip(summary[1:], np.ravel(self.pvalue), strict=True):
            if pvalue < 0.001:
                row[_PVALUE_COLUMN].data = format_pvalue(pvalue, 3)
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle names statsmodels' class, and so no path of ours.
        return object.__new__, (contrast.ContrastResults,), vars(self)
