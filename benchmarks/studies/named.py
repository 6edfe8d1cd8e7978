"""Fits with the published covariances; the calibrated studies measure the defaults."""

import panelformula as pfm


def published_fit(formula, data, cov_type=None, **options):
    """Fit with the covariance that the estimator's own paper gives, unless another is named."""
    is_quantile = "quantile(" in formula
    published = "clustered"
    if "mean_group" in formula or ("cce" in formula and not is_quantile):
        published = "nonparametric"
    elif is_quantile and "factors" in formula:
        published = "robust"
    return pfm.panel(formula, data).fit(cov_type or published, **options)
