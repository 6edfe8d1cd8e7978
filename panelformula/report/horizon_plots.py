"""The plot of local projections. `panelformula.plot` exports it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_choice
from panelformula.report import axes
from panelformula.report.columns import projected_response
from panelformula.report.labels import LabelMap, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each band's columns in the table of responses, and its opacity.
_BANDS = {"pointwise": ("conf", 0.22), "simultaneous": ("band", 0.12)}


def impulse_response(
    results: Any,
    term: str | None = None,
    *,
    bands: str | None = None,
    alpha: float = 0.05,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the response to the shock against the horizon, with a line for each quantile.

    Parameters
    ----------
    results
        A fit with ``horizons(H)``.
    term : str, optional
        The coefficient to trace; by default the shock.
    bands : {"both", "pointwise", "simultaneous", "none"}, optional
        The default is both, or the pointwise intervals alone at several quantiles.
    alpha : float
        The bands' level is 1 − ``alpha``.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> model = pfm.panel("inv ~ value | fe(entity) | horizons(2)", pfm.datasets.load("grunfeld"))
    >>> pfm.plot.impulse_response(model.fit()).get_xlabel()
    'periods after the shock to value'
    """
    if isinstance(results, type) or not hasattr(results, "impulse_response"):
        hint = " Call .fit() first." if hasattr(results, "fit") else ""
        raise PanelError(
            f"This plot needs a fit with | horizons(H); it got {type(results).__name__}.{hint}"
        )
    table = results.impulse_response(term, alpha)
    paths = {tau: table.loc[tau] if table.index.nlevels > 1 else table for tau in results._paths}
    if bands is None:
        bands = "both" if len(paths) == 1 else "pointwise"
    check_choice("bands", bands, ("both", *_BANDS, "none"))
    label, ax, lines = Labels(labels), axes.prepare(ax), {}
    shades: dict[str, Any] = {}
    for tau, path in paths.items():
        (line,) = ax.plot(path.index, path["estimate"], "o-", markersize=4)
        lines["estimate" if tau is None else f"τ = {tau:g}"] = line
        for name, (prefix, opacity) in _BANDS.items():
            if bands in (name, "both"):
                limits, colour = (path[f"{prefix}_low"], path[f"{prefix}_high"]), line.get_color()
                shade = ax.fill_between(path.index, *limits, color=colour, alpha=opacity, lw=0)
                shades.setdefault(f"{100 * (1 - alpha):g}% {name}", shade)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    traced = results._traced(term)
    shock = label(results._term_names().shown[traced], traced)
    after = label("periods after the shock to")
    axes.name_axes(ax, f"{after} {shock}", projected_response(results, label))
    axes.legend(ax, (lines | shades).values(), map(label, lines | shades))
    return ax
