"""Seeded simulation designs, from the literature or from a fit, each with its true parameters."""

from panelformula.simulate.calibrated import like
from panelformula.simulate.dependence import demetrescu_hosseinkouchack_rodrigues
from panelformula.simulate.interactive import factor_panel, kapetanios_serlenga_shin
from panelformula.simulate.long_memory import ergemen_system, ergemen_velasco
from panelformula.simulate.nonstationary import trapani
from panelformula.simulate.portfolio import ergemen_taamouti
from panelformula.simulate.quantile import chen_dolado_gonzalo, chen_shin_zheng

__all__ = [
    "chen_dolado_gonzalo",
    "chen_shin_zheng",
    "demetrescu_hosseinkouchack_rodrigues",
    "ergemen_system",
    "ergemen_taamouti",
    "ergemen_velasco",
    "factor_panel",
    "kapetanios_serlenga_shin",
    "like",
    "trapani",
]
