"""Monte Carlo experiments."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError, warn
from panelformula.formula.term_names import comparable
from panelformula.numerics.arguments import check_integer, check_number
from panelformula.numerics.parallel import parallel_map
from panelformula.report.summary import Summary
from panelformula.storage.stored import Stored

_VALUES = ["estimate", "truth", "std_error", "conf_low", "conf_high", "pvalue"]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults(Stored):
    """The draws of an experiment.

    Attributes
    ----------
    draws : DataFrame
        A row for each replication and quantity: ``replication``, ``name``, ``estimate``,
        ``truth``, ``std_error``, ``conf_low``, ``conf_high`` and ``pvalue``.
    failures, warnings : DataFrame
        The ``replication`` and ``message`` of each error and each warning.
    requested, completed : int
        Replications asked for, and those that ran to a result or an error.
    alpha : float
        The level of the intervals and tests.
    """

    draws: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    requested: int
    completed: int
    alpha: float

    @property
    def interrupted(self) -> bool:
        """Whether the run was stopped before its end."""
        return self.completed < self.requested

    @property
    def table(self) -> pd.DataFrame:
        """The mean, bias, RMSE, coverage and rejection rate of each quantity.

        Each has its simulation error in a column that ends in ``_se``. For a coefficient,
        ``rejection`` is of the hypothesis that it is zero. ``undefined`` counts the draws with
        no estimate, or with no p-value where others have one; the rates leave them out.
        """
        rows = {
            name: self._measure(draws) for name, draws in self.draws.groupby("name", sort=False)
        }
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="name"))

    def _measure(self, draws: pd.DataFrame) -> dict[str, float]:
        error = draws["estimate"] - draws["truth"]
        covered = draws["truth"].between(draws["conf_low"], draws["conf_high"])
        tested = draws["pvalue"].notna()
        samples = {
            "mean": draws["estimate"],
            "bias": error,
            "rmse": error**2,
            "coverage": covered[error.notna() & draws["conf_low"].notna()].astype(float),
            "rejection": (draws["pvalue"][tested] <= self.alpha).astype(float),
        }
        undefined = draws["estimate"].isna() | (~tested & tested.any())
        row = {"draws": len(draws), "undefined": int(undefined.sum())}
        measures: dict[str, float] = {}
        for name, sample in samples.items():
            measures[name], measures[f"{name}_se"] = sample.mean(), sample.sem()
        measures["rmse"] **= 0.5
        measures["rmse_se"] /= 2 * measures["rmse"] or 1
        return row | measures

    def summary(self) -> Summary:
        """Return the main measures, with their simulation errors in brackets."""
        table, shown = self.table, {}
        for name in ("mean", "bias", "rmse", "coverage", "rejection"):
            if len(table) and table[name].notna().any():
                pairs = zip(table[name], table[f"{name}_se"], strict=True)
                shown[name] = ["" if np.isnan(x) else f"{x:.4f} ({se:.4f})" for x, se in pairs]
        facts = {
            "Replications": f"{self.completed:,} of {self.requested:,}"
            + (" (interrupted)" if self.interrupted else ""),
            "Failed": len(self.failures),
            "With warnings": self.warnings["replication"].nunique(),
            "Level": f"{self.alpha:g}",
        }
        notes = ["Simulation errors are in brackets."]
        notes += [f"First failure: {message}" for message in self.failures["message"].head(1)]
        if len(table) and table["undefined"].any():
            counts = table["undefined"][table["undefined"] > 0]
            notes.append("Undefined draws: " + ", ".join(f"{k} {n}" for k, n in counts.items()))
        return Summary("Monte Carlo", facts, [pd.DataFrame(shown, index=table.index)], notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def monte_carlo(
    design: Callable[..., pd.DataFrame],
    statistic: Callable[[pd.DataFrame], Any],
    replications: int,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    alpha: float = 0.05,
) -> MonteCarloResults:
    """Draw many panels, compute a statistic on each, and measure how it behaves.

    Parameters
    ----------
    design : callable
        Called as ``design(seed=...)``; returns a frame with the true parameters in
        ``attrs["params"]``, as the functions of `panelformula.simulate` do.
    statistic : callable
        Takes the frame. Returns results, a test, a number, or a dict of these.
    replications : int
        How many panels. An interrupt returns those that have finished, and a replication that
        raises an error is recorded in ``failures``.
    seed : int
        The same seed gives the same numbers for any ``n_jobs``.
    n_jobs : int, optional
        Workers, or -1 for all cores. The default follows ``joblib.parallel_config``, which can
        also send the work to a Dask cluster.
    alpha : float
        The level of the intervals and tests.

    Returns
    -------
    MonteCarloResults
        With the tidy ``draws``, the ``table`` of bias, RMSE, coverage and rejection rates, and
        a ``summary()``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> experiment = pfm.monte_carlo(
    ...     lambda seed: pfm.simulate.kapetanios_serlenga_shin(30, 20, experiment=4, seed=seed),
    ...     lambda data: pfm.panel("y ~ x | fe(entity, time)", data).fit(),
    ...     replications=20,
    ... )
    >>> bool(experiment.table.loc["x", "bias"] > 0.5)
    True
    """
    check_integer("replications", replications, minimum=1)
    if not (callable(design) and callable(statistic)):
        raise PanelError(
            "design and statistic must be functions: design(seed=...), statistic(data)."
        )
    task = functools.partial(_replicate, design, statistic, check_number("alpha", alpha, 0, 1))
    outcomes = parallel_map(task, replications, seed=seed, n_jobs=n_jobs)

    rows = [{"replication": run.index, **row} for run in outcomes for row in run.value or ()]
    draws = pd.DataFrame(rows, columns=["replication", "name", *_VALUES])
    failures = [(run.index, run.error) for run in outcomes if run.error is not None]
    heard = [(run.index, message) for run in outcomes for message in run.warnings]
    if failures:
        warn(
            f"{len(failures)} of {len(outcomes)} replications failed (see .failures), the first "
            f"with {failures[0][1]}",
            InferenceWarning,
        )
    if len(outcomes) < replications:
        warn(f"Interrupted after {len(outcomes)} of {replications} replications.", InferenceWarning)
    return MonteCarloResults(
        draws.astype(dict.fromkeys(_VALUES, float)),
        pd.DataFrame(failures, columns=["replication", "message"]),
        pd.DataFrame(heard, columns=["replication", "message"]),
        replications,
        len(outcomes),
        alpha,
    )


def _replicate(
    design: Callable[..., pd.DataFrame],
    statistic: Callable[[pd.DataFrame], Any],
    alpha: float,
    rng: np.random.Generator,
) -> list[dict[str, Any]]:
    data = design(seed=int(rng.integers(2**63)))
    truth = getattr(data, "attrs", {}).get("params", {})
    truth = {comparable(str(name)): value for name, value in truth.items()}
    return _rows(statistic(data), None, truth, alpha)


def _rows(
    value: Any, label: str | None, truth: Mapping[str, float], alpha: float
) -> list[dict[str, Any]]:
    """Flatten a statistic's value; in a dict, a coefficient is named "key: term"."""

    def within(name: Any) -> str:
        return str(name) if label is None else f"{label}: {name}"

    def true(name: str) -> float | None:
        return truth.get(comparable(name))

    if isinstance(value, Mapping | pd.Series):
        return [
            row for key, item in value.items() for row in _rows(item, within(key), truth, alpha)
        ]
    if isinstance(value, HypothesisTest):
        return [
            {"name": label or value.method, "estimate": value.statistic, "pvalue": value.pvalue}
        ]
    if isinstance(value, Real | np.bool_):
        name = label or "statistic"
        return [{"name": name, "estimate": value, "truth": true(name.split(": ")[-1])}]
    if not hasattr(value, "tidy"):
        raise PanelError(
            "statistic must return results, a test, a number or a dict of these, not "
            f"{type(value).__name__}."
        )
    single, records = getattr(value, "quantile", None), []
    for row in value.tidy(alpha).to_dict("records"):
        name = f"{row['quantile']}: {row['term']}" if "quantile" in row else row["term"]
        exact = comparable(f"{row.get('quantile', single)}: {row['term']}")
        known = truth.get(exact, true(row["term"]))
        if (horizon := row.get("horizon", getattr(value, "horizon", None))) is not None:
            # A design's slopes are not its responses, so only a truth for this horizon counts.
            name = f"h = {horizon}: {name}"
            known = true(name)
        measured = {key: row[key] for key in _VALUES if key in row}
        records.append({"name": within(name), "truth": known, **measured})
    return records
