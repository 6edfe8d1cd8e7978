r"""Plots of fitted models. Each takes optional matplotlib axes, and returns them.

Each also takes ``labels``, a dict of what to print in place of the names of terms, responses,
factors and units, and of the plot's own words. A label may hold mathematics, as in
``r"$\Delta y$"``.

Examples
--------
>>> import panelformula as pfm
>>> results = pfm.panel("y ~ x | factors(1)", pfm.simulate.factor_panel()).fit()
>>> pfm.plot.factors(results).get_xlabel()
'time'
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from panelformula.diagnostics.residuals import correlation_matrix
from panelformula.errors import PanelError
from panelformula.formula.term_names import TermNames
from panelformula.numerics.arguments import check_number
from panelformula.report import axes
from panelformula.report.coefficient_plots import coefficients, quantile_coefficients
from panelformula.report.factor_plots import factors, loadings, scree
from panelformula.report.forecast_plot import forecast
from panelformula.report.horizon_plots import impulse_response
from panelformula.report.labels import LabelMap, Labels
from panelformula.report.plot_inputs import choose_term, need, regression_estimate
from panelformula.report.treatment_plots import counterfactual, event_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "coefficients",
    "counterfactual",
    "cumulative_returns",
    "event_study",
    "factors",
    "forecast",
    "impulse_response",
    "loadings",
    "memory",
    "missing_cells",
    "quantile_coefficients",
    "residual_correlations",
    "scree",
    "unit_slopes",
]

_MOST_CORRELATED_UNITS = 500
_MOST_IMAGE_ROWS = 300


def __dir__() -> list[str]:
    return __all__


def unit_slopes(
    results: Any,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each unit's own coefficient with its interval, beside the panel's estimate.

    Up to 30 units are all named. Of more, the lowest and the highest are, and those furthest
    beyond 1.5 interquartile ranges from the quartiles.

    Parameters
    ----------
    results
        A fit with ``unit_params``, such as a mean group.
    term : str, optional
        The coefficient; by default the first slope.
    alpha : float
        The intervals' level is 1 − ``alpha``.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | mean_group()", pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.unit_slopes(results).get_ylabel()
    'x'
    """
    table = need(results, "unit_params", "unit estimates; add | mean_group() to the formula")
    term = choose_term(term, list(table.columns))
    if table[term].isna().all():
        raise PanelError(
            f"This plot needs unit estimates, but no unit can estimate {term} from its own "
            "periods. Use a longer panel or fewer terms."
        )
    errors = getattr(results, "unit_bse", None)
    critical = special.ndtri(1 - check_number("alpha", alpha, 0, 1) / 2)
    label, margins = Labels(labels), None if errors is None else critical * errors[term]
    ax = axes.prepare(ax)
    points = axes.ranked(ax, table[term], margins, label)
    unit = "unit" if errors is None else f"unit, with {100 * (1 - alpha):g}% interval"
    overall = [ax.axhline(results.params[term], color="C1")] if term in results.params else []
    axes.name_axes(ax, y=label(TermNames([term]).shown[term], term))
    axes.legend(ax, [points, *overall], map(label, [unit, "panel estimate"][: 1 + len(overall)]))
    return ax


def memory(
    results: Any, *, alpha: float = 0.05, labels: LabelMap = None, ax: Axes | None = None
) -> Axes:
    """Plot each unit's memory, with the borders of stationarity (0.5) and mean reversion (1).

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_velasco()
    >>> pfm.plot.memory(pfm.panel("y ~ 1 | long_memory() | mean_group()", data).fit()).get_ylabel()
    'memory'
    """
    if "memory" not in getattr(results, "unit_params", ()):
        raise PanelError("This plot needs a fit with | long_memory().")
    ax = unit_slopes(results, "memory", alpha=alpha, labels=labels, ax=ax)
    for level, name in ((0.5, "stationary below"), (1, "mean-reverting below")):
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
        place = {"xycoords": ("axes fraction", "data"), "ha": "left", "va": "center"}
        text = axes.shown(Labels(labels)(name)).replace(" below", "\nbelow")
        ax.annotate(text, (1.01, level), color="grey", fontsize="small", **place)  # type: ignore[arg-type]
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.42), max(high, 1.05))
    return ax


def residual_correlations(results: Any, *, labels: LabelMap = None, ax: Axes | None = None) -> Axes:
    """Draw the units' pairwise residual correlations as a heat map.

    Units are ordered by the leading eigenvector, so that a common factor shows as blocks. Of
    more than 500 units, 500 evenly spaced ones are shown. Grey pairs overlap too little.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | fe(entity)", pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.residual_correlations(results).images[0].get_array().shape
    (50, 50)
    """
    import matplotlib as mpl

    estimate = regression_estimate(results)
    units = estimate.panel.entities
    places = np.linspace(0, len(units) - 1, min(len(units), _MOST_CORRELATED_UNITS)).astype(int)
    table = correlation_matrix(estimate, units[places])
    order = np.argsort(np.linalg.eigh(table.fillna(0))[1][:, -1])
    table, label, ax = table.iloc[order, order], Labels(labels), axes.prepare(ax)
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="lightgrey")
    image = ax.imshow(table.to_numpy(), cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=axes.shown(label("residual correlation")))
    if len(table) <= axes.MOST_LABELS:
        axes.name_ticks(ax.yaxis, table.index, label=label)
    axes.label_units(ax, table.index, label)
    if len(table) < len(units):
        ax.set_title(f"{len(table)} of {len(units):,} units")
    return ax


def cumulative_returns(record: Any, *, labels: LabelMap = None, ax: Axes | None = None) -> Axes:
    """Plot the growth of one unit of wealth under a policy and its benchmark, on a log scale.

    Parameters
    ----------
    record
        A fitted portfolio policy, or its ``out_of_sample()`` record.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_taamouti()
    >>> results = pfm.panel("ret ~ size | portfolio(risk_aversion=5)", data).fit()
    >>> pfm.plot.cumulative_returns(results).get_yscale()
    'log'
    """
    from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter

    benchmark = need(record, "benchmark_returns", "a portfolio policy or its out-of-sample record")
    label, ax = Labels(labels), axes.prepare(ax)
    paths = [(1 + returns).cumprod() for returns in (record.returns, benchmark)]
    lines = [axes.against_time(ax, path, label) for path in paths]
    axes.legend(ax, lines, [label("policy"), label("benchmark")])
    axes.name_axes(ax, y=label("wealth"))
    ax.set_yscale("log" if min(map(min, paths)) > 0 else "linear")
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        decades = LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5))
        ax.yaxis.set_major_locator(decades if high > 8 * low else AutoLocator())
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def missing_cells(model: Any, *, labels: LabelMap = None, ax: Axes | None = None) -> Axes:
    """Draw which cells of the entity × time grid are in the sample of a model or a fit.

    Examples
    --------
    >>> import panelformula as pfm
    >>> model = pfm.panel("emp ~ wage", pfm.datasets.load("empluk"), "firm", "year")
    >>> pfm.plot.missing_cells(model).get_title()
    '1,031 of 1,260 cells are in the sample'
    """
    from matplotlib.colors import LinearSegmentedColormap

    if hasattr(model, "_estimate"):
        panel = model._estimate.panel
    else:
        panel = need(getattr(model, "model", model), "_panel", "a model or its results")
    panel, label = panel.on_grid("This plot"), Labels(labels)
    order = np.lexsort([-panel.unit_counts, panel.mask.argmax(axis=1)])
    colours, ax = LinearSegmentedColormap.from_list("", ["white", "C0"]), axes.prepare(ax)
    # Thousands of units are averaged into rows that a pixel can show.
    firsts = np.arange(0, len(order), -(-len(order) // _MOST_IMAGE_ROWS))
    shares = np.add.reduceat(panel.mask[order], firsts, dtype=float)
    shares /= np.diff(firsts, append=len(order))[:, None]
    extent = (-0.5, panel.n_periods - 0.5, len(order) - 0.5, -0.5)
    ax.imshow(
        shares, colours, aspect="auto", vmin=0, vmax=1, interpolation="nearest", extent=extent
    )
    axes.name_ticks(ax.xaxis, panel.time.labels, most=10)
    is_few = panel.n_entities <= axes.MOST_LABELS
    if is_few:
        axes.name_ticks(ax.yaxis, panel.entities[order], label=label)
    units = label(panel.entities.name) + ("" if is_few else f", {label('by first period')}")
    axes.name_axes(ax, label(panel.time.labels.name), units)
    ax.set_title(f"{panel.nobs:,} of {panel.mask.size:,} cells are in the sample")
    return ax
