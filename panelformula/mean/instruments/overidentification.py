"""Hansen's J and Sargan's test of the instruments that a model has to spare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.screening import whiten
from panelformula.inference.options import CovarianceOptions
from panelformula.mean.instruments.first_stage import auxiliary_covariance
from panelformula.mean.instruments.strength import quadratic_form
from panelformula.mean.instruments.two_stage import InstrumentedEstimate
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats, cross_products

_TITLES = {
    "hansen": "J test of overidentifying restrictions (Hansen 1982)",
    "sargan": "Test of overidentifying restrictions (Sargan 1958)",
}


def overidentification(
    estimate: InstrumentedEstimate, options: CovarianceOptions, method: str | None, errors: Floats
) -> HypothesisTest:
    """Return m'S⁻¹m, for the moments m of the instruments that are orthogonal to the regressors.

    That is the minimum of the two-step GMM criterion, but it inverts only L − K moments. Their
    covariance S comes from the (N, T) ``errors``.
    """
    default = "sargan" if options.cov_type == "unadjusted" else "hansen"
    method = check_choice("method", method or default, _TITLES)
    spare = _spare_instruments(estimate)
    panel, count = estimate.panel, len(spare)
    if method == "sargan":
        options = CovarianceOptions("unadjusted")
    elif options.cov_type == "unadjusted":
        options = CovarianceOptions("clustered")
    options = replace(options, small_sample=False)
    covariance = auxiliary_covariance(estimate, spare, panel.scaled(errors), options, 0)
    moments = cross_products(spare, panel.scaled(estimate.resid)[None])[:, 0]
    statistic = quadratic_form(moments, covariance.matrix)
    if np.isnan(statistic):
        raise EstimationError(
            f"The covariance of the {count} overidentifying restriction(s) is singular: too few "
            "clusters carry the instruments. Use fewer instruments, or more clusters."
        )
    notes = ["Instruments that are all invalid in the same way, as through a common factor, pass."]
    if method == "sargan":
        statistic *= 1 - estimate.n_absorbed / panel.nobs
        notes.append("Sargan's test needs independent errors with one variance.")
    return HypothesisTest(
        title=_TITLES[method],
        method=method,
        statistic=statistic,
        pvalue=float(special.chdtrc(count, statistic)),
        null="every instrument is uncorrelated with the errors",
        alternative="some are not, or the slopes differ across units",
        distribution=f"chi2({count})",
        details={"df": count, "covariance": covariance.label},
        notes=tuple(notes),
    )


def _spare_instruments(estimate: InstrumentedEstimate) -> Floats:
    """Return L − K orthonormal, scaled combinations of instruments that explain no regressor."""
    equation, panel = estimate.equation, estimate.panel
    if estimate.mean_group:
        raise PanelError(
            "A mean group has no test of overidentification, since each unit fits its own slopes. "
            "Test the pooled fit, without mean_group()."
        )
    if len(equation.z) == len(equation.x):
        raise PanelError(
            "The model has no instrument to spare, so there is no overidentifying restriction to "
            "test. The test needs more excluded instruments than endogenous regressors."
        )
    z = panel.scaled(whiten(equation.instruments, equation.z)[0])
    directions = np.linalg.svd(cross_products(z, panel.scaled(whiten(panel, equation.x)[0])))[0]
    return np.tensordot(directions[:, len(equation.x) :].T, z, axes=1)
