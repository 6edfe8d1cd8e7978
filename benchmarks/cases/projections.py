"""Local projections of output on financial crises.

Both files hold data from metricshilab/panel-lp-replication on GitHub, with one row for each
country and date. financial_distress.csv has those of Romer and Romer (2017): country, halfyear,
lngdp (100 times log GDP) and distress, with the lag columns turned back into rows 37 to 40.
currency_crises.csv has those of Cerra and Saxena (2008): country, year, growth and crisis.
"""

import panelformula as pfm
from cases import case, figures

SOURCE = "Mei, Sheng and Shi (2026), Figure {}, read from the coordinates of its vector file"
#: The precision of those coordinates.
TOLERANCE = 5e-4


def _figures(model, horizons, scale, plain, errors, corrected):
    """Compare a figure's paths. Its errors cluster by country, with no small-sample factor."""
    results = model.fit(cluster="entity", small_sample=False)
    before, after = (
        scale * fit.impulse_response().loc[horizons] for fit in (results.uncorrected, results)
    )
    yield from figures("fixed effects", plain, before["estimate"], TOLERANCE)
    yield from figures("their standard error", errors, before["std_error"], TOLERANCE)
    yield from figures("jackknife", corrected, after["estimate"], TOLERANCE)


@case("article", SOURCE.format("4A"))
def projections_of_distress(read):
    """``LP_panel(..., te = TRUE)`` with four lags, for a rise of 7 in the index."""
    formula = "lngdp ~ distress | fe(entity, time) | horizons(10, lags=4)"
    yield from _figures(
        pfm.panel(formula, read("financial_distress.csv"), "country", "halfyear"),
        range(11),
        7,
        "-2.0518 -2.7419 -3.0722 -3.9748 -4.3416 -4.3749 -4.7442 -5.4323 -4.9583 -4.2074 -3.9142",
        "0.7100 0.9789 0.9790 1.2157 1.4745 1.4462 1.5107 1.4911 1.5942 1.7424 1.7165",
        "-2.1684 -2.9406 -3.2890 -4.5314 -5.1658 -5.2043 -5.5325 -6.2847 -6.0459 -5.0516 -5.0080",
    )


@case("article", SOURCE.format("7"))
def projections_of_crises(read):
    """``LP_panel(..., te = FALSE)`` with four lags. The figure does not estimate horizon 0."""
    formula = 'growth ~ crisis | fe(entity) | horizons(10, form="sum", lags=4)'
    yield from _figures(
        pfm.panel(formula, read("currency_crises.csv"), "country", "year"),
        range(1, 11),
        1,
        "-2.5889 -3.3849 -4.2023 -4.5434 -4.5809 -5.1344 -4.7196 -4.6125 -4.3111 -4.5066",
        "0.3746 0.4844 0.5964 0.8196 0.8567 1.0357 0.9321 0.9253 0.9135 0.9358",
        "-2.6194 -3.4884 -4.7877 -5.4847 -6.0885 -7.0921 -7.3964 -7.7473 -7.6133 -7.8928",
    )
