"""Plots of fitted models. Each takes optional matplotlib axes, and returns them.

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
import pandas as pd
from scipy import special

from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.residuals import correlation_matrix
from panelformula.errors import PanelError
from panelformula.estimators.on_grid import estimate_on_grid
from panelformula.formula.term_names import TermNames
from panelformula.numerics.arguments import check_number
from panelformula.numerics.components import spectrum
from panelformula.report import axes
from panelformula.report.forecast_plot import forecast
from panelformula.report.horizon_plots import impulse_response
from panelformula.report.treatment_plots import counterfactual, event_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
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
_LEAST_SCREE_POINTS = 10
_ROUNDING = 1e-13


def __dir__() -> list[str]:
    return __all__


def quantile_coefficients(
    results: Any, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot a coefficient across quantiles, with its pointwise band.

    This is Figure 1 of Chen, Shin and Zheng (2023).

    Parameters
    ----------
    results
        A fit at several quantiles, or its ``long_run()``.
    term : str, optional
        The coefficient; by default the first slope.
    alpha : float
        The band's level is 1 − ``alpha``.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> model = pfm.panel("y ~ x | quantile(0.25, 0.5, 0.75)", pfm.simulate.factor_panel())
    >>> pfm.plot.quantile_coefficients(model.fit(), "x").get_ylabel()
    'x'
    """
    _need(results, "quantiles", "a fit at several quantiles, such as | quantile(0.1, 0.5, 0.9)")
    table = results.tidy(alpha)
    term = _choose_term(term, list(table["term"].unique()))
    table, ax = table[table["term"] == term], axes.prepare(ax)
    (line,) = ax.plot(table["quantile"], table["estimate"], "o-")
    limits = table["conf_low"], table["conf_high"]
    band = ax.fill_between(table["quantile"], *limits, color=line.get_color(), alpha=0.2, lw=0)
    if limits[0].min() < 0 < limits[1].max():
        ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="quantile", ylabel=axes.plain(TermNames([term]).shown[term]))
    axes.legend(ax, [line, band], ["estimate", f"{100 * (1 - alpha):g}% interval"])
    return ax


def factors(results: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the estimated factors, or the cross-section averages, against time.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | factors(2)", pfm.simulate.factor_panel(n_factors=2)).fit()
    >>> len(pfm.plot.factors(results).lines)
    2
    """
    table, ax = _factor_table(results, "factors"), axes.prepare(ax)
    axes.legend(ax, [axes.against_time(ax, table[name]) for name in table], table.columns)
    ax.set_ylabel("factor")
    return ax


def loadings(results: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each unit's loadings, with the units in the order of the first.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | factors(1)", pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.loadings(results).get_ylabel()
    'loading'
    """
    table, ax = _factor_table(results, "loadings"), axes.prepare(ax)
    table = table.sort_values(table.columns[0])
    size = 5 if len(table) <= axes.MOST_LABELS else 2.5
    points = ax.plot(table.to_numpy(), "o", markersize=size)
    ax.axhline(0, color="grey", linewidth=0.8)
    axes.label_units(ax, table.index)
    ax.set_ylabel("loading")
    axes.legend(ax, points, table.columns)
    return ax


def scree(results: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the eigenvalues of the residuals with the factors put back, as shares of their sum.

    After ``factors("auto")``, the criterion is drawn on a second axis. Missing cells count as
    zero here, which makes the later eigenvalues look larger than they are.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel('y ~ x | factors("auto")', pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.scree(results).get_xlabel()
    'number of factors'
    """
    estimate = _regression_estimate(results)
    grid, count = estimate.resid, estimate.n_factors
    if count:
        parts = estimate.components
        grid = grid + parts.loadings @ parts.factors.T * estimate.panel.mask
    if np.abs(grid).max() <= _ROUNDING * np.abs(estimate.panel.y).max():
        raise PanelError("This plot needs residuals that vary, but this fit is exact.")
    values, ax = spectrum(grid), axes.prepare(ax)
    shares = (values / values.sum())[: max(_LEAST_SCREE_POINTS, count + 3)]
    numbers = np.arange(1, len(shares) + 1)
    handles: list[Any] = [ax.bar(numbers[count:], shares[count:], color="silver")]
    labels = ["left in the residuals"]
    if count:
        handles.append(ax.bar(numbers[:count], shares[:count]))
        labels.append("fitted")
    ax.set(xlabel="number of factors", ylabel="share of variation", xticks=numbers)
    choice = getattr(results, "_choice", None)
    if choice is not None and choice.criterion in choice.table:
        twin: Any = ax.twinx()
        handles += twin.plot(choice.table[choice.criterion], "o-", color="C1")
        labels.append(f"{choice.criterion} (right axis)")
        twin.set_xticks([0, *numbers])
    axes.legend(ax, handles, labels)
    return ax


def unit_slopes(
    results: Any, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot each unit's own coefficient with its interval, beside the panel's estimate.

    Parameters
    ----------
    results
        A fit with ``unit_params``, such as a mean group.
    term : str, optional
        The coefficient; by default the first slope.
    alpha : float
        The intervals' level is 1 − ``alpha``.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | mean_group()", pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.unit_slopes(results).get_ylabel()
    'x'
    """
    table = _need(results, "unit_params", "unit estimates; add | mean_group() to the formula")
    term = _choose_term(term, list(table.columns))
    if table[term].isna().all():
        raise PanelError(
            f"This plot needs unit estimates, but no unit can estimate {term} from its own "
            "periods. Use a longer panel or fewer terms."
        )
    errors = getattr(results, "unit_bse", None)
    critical = special.ndtri(1 - check_number("alpha", alpha, 0, 1) / 2)
    ax = axes.prepare(ax)
    points = axes.ranked(ax, table[term], None if errors is None else critical * errors[term])
    label = "unit" if errors is None else f"unit, with {100 * (1 - alpha):g}% interval"
    overall = [ax.axhline(results.params[term], color="C1")] if term in results.params else []
    ax.set_ylabel(axes.plain(TermNames([term]).shown[term]))
    axes.legend(ax, [points, *overall], [label, "panel estimate"][: 1 + len(overall)])
    return ax


def memory(results: Any, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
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
    ax = unit_slopes(results, "memory", alpha=alpha, ax=ax)
    for level, name in ((0.5, "stationary below"), (1, "mean-reverting below")):
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
        place = {"xycoords": ("axes fraction", "data"), "ha": "right", "va": "top"}
        ax.annotate(name, (0.99, level), color="grey", fontsize="small", **place)  # type: ignore[arg-type]
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.42), max(high, 1.05))
    return ax


def residual_correlations(results: Any, *, ax: Axes | None = None) -> Axes:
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

    estimate = _regression_estimate(results)
    units = estimate.panel.entities
    places = np.linspace(0, len(units) - 1, min(len(units), _MOST_CORRELATED_UNITS)).astype(int)
    table = correlation_matrix(estimate, units[places])
    order = np.argsort(np.linalg.eigh(table.fillna(0))[1][:, -1])
    table, ax = table.iloc[order, order], axes.prepare(ax)
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="lightgrey")
    image = ax.imshow(table.to_numpy(), cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="residual correlation")
    if len(table) <= axes.MOST_LABELS:
        axes.name_ticks(ax.yaxis, table.index)
    axes.label_units(ax, table.index)
    if len(table) < len(units):
        ax.set_title(f"{len(table)} of {len(units):,} units")
    return ax


def cumulative_returns(record: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the growth of one unit of wealth under a policy and its benchmark, on a log scale.

    Parameters
    ----------
    record
        A fitted portfolio policy, or its ``out_of_sample()`` record.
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

    benchmark = _need(record, "benchmark_returns", "a portfolio policy or its out-of-sample record")
    ax = axes.prepare(ax)
    paths = [(1 + returns).cumprod() for returns in (record.returns, benchmark)]
    axes.legend(ax, [axes.against_time(ax, path) for path in paths], ["policy", "benchmark"])
    ax.set(ylabel="wealth", yscale="log" if min(map(min, paths)) > 0 else "linear")
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        decades = LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5))
        ax.yaxis.set_major_locator(decades if high > 8 * low else AutoLocator())
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def missing_cells(model: Any, *, ax: Axes | None = None) -> Axes:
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
        panel = _need(getattr(model, "model", model), "_panel", "a model or its results")
    panel = panel.on_grid("This plot")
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
        axes.name_ticks(ax.yaxis, panel.entities[order])
    ax.set_xlabel(axes.plain(panel.time.labels.name))
    ax.set_ylabel(axes.plain(panel.entities.name) + ("" if is_few else ", by first period"))
    ax.set_title(f"{panel.nobs:,} of {panel.mask.size:,} cells are in the sample")
    return ax


def _need(results: Any, attribute: str, what: str) -> Any:
    """Return an attribute of the results, or refuse them by saying ``what`` the plot needs."""
    if hasattr(results, attribute) and not isinstance(results, type | pd.DataFrame):
        return getattr(results, attribute)
    hint = ""
    if isinstance(quantiles := getattr(results, "quantiles", None), tuple | list):
        hint = f" Pick one quantile, as in results[{quantiles[0]}]."
    elif hasattr(results, "fit"):
        hint = " Call .fit() first."
    raise PanelError(f"This plot needs {what}; it got {type(results).__name__}.{hint}")


def _regression_estimate(results: Any) -> Any:
    """Return the estimate behind one fit that has residuals, which a portfolio policy has not."""
    what = "the residuals of one regression"
    _need(results, "resid", what)
    return estimate_on_grid(_need(results, "_estimate", what), "This plot")


def _factor_table(results: Any, name: str) -> pd.DataFrame:
    what = "one fit with | factors(r) or | cce()"
    table = _need(results, name, what)
    if table.shape[1] == 0:
        raise PanelError(f"This plot needs {what}, but this fit has no factors.")
    return table


def _choose_term(term: str | None, names: list[str]) -> str:
    if not names:
        raise PanelError("This plot needs a coefficient; add a term to the formula.")
    default = next((name for name in names if name != INTERCEPT), names[0])
    return TermNames(names).find(default if term is None else term, "term")
