"""A view of results for the maketables package."""

from __future__ import annotations

from typing import Any

from panelformula.report.summary import cluster_columns, effect_label
from panelformula.storage.stored import Portable

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "pvalue": "p"}
_COLUMNS |= {"conf_low": "ci95l", "conf_high": "ci95u"}
_STATISTICS = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "pseudo_r2": "prsquared",
    "se_type": "cov_type",
    "n_factors": "n_factors",
}


class MaketablesView(Portable):
    """Carries only the hooks of maketables, which ignores them on anything with ``params``."""

    def __init__(self, results: Any) -> None:
        panel = results._estimate.panel
        effects = [effect_label(name, panel) for name in results.effects]
        self._results = results
        table = results._shown(results.tidy().set_index("term")).rename_axis("Coefficient")
        self.__maketables_coef_table__ = table.rename(columns=_COLUMNS)
        self.__maketables_depvar__ = results.model.endog_names
        self.__maketables_fixef_string__ = "+".join(effects) or None
        clusters = "+".join(cluster_columns(results)) or None
        self.__maketables_vcov_info__ = {"vcov_type": results.cov_type, "clustervar": clusters}
        self.__maketables_stat_labels__ = {"n_factors": "Factors"}

    def __maketables_stat__(self, key: str) -> Any:
        return getattr(self._results, _STATISTICS.get(key, key), None)
