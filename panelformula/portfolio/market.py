"""What an investor knows at each date, and what each position then earns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.data.time_axis import date_text
from panelformula.data.variables import Variables
from panelformula.errors import DataError, DataWarning, PanelError, list_some, suggest
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import CACHED_CELLS, Booleans, Floats, Integers, blocks

Role: TypeAlias = Literal["characteristic", "common", "long-short"]

_SAME = 1e-12  # values that differ by this share of their size differ by rounding
_LOWEST_RETURN = -1.2  # an excess return can fall below −1 by the interest rate
_LARGEST_MEDIAN = 0.5


@dataclass(frozen=True, eq=False)
class TimedPosition:
    """A position of ``signal[t]`` in a long-short portfolio, which earns ``spread[t + 1]``."""

    signal: Floats  # (T,)
    spread: Floats  # (T,)


@dataclass(frozen=True, eq=False)
class Market:
    """The weights w_it = benchmark_it + Σ_k b_k x_kit, and the returns that they earn.

    ``panel`` is dated when weights are chosen. Its ``y`` is the next period's return, and its
    ``x`` is x̃_it/N_t for a characteristic, f_t/N_t for a common term and zero for a
    long-short return.
    """

    panel: PanelData
    roles: tuple[Role, ...]
    benchmark: Floats  # (N, T), summing to one in each period
    spreads: Floats  # (T, K): the next long-short returns, zero for the other terms
    vanished: Booleans  # (N, T): held, but with no next return
    dates: pd.Index  # when each period's weights earn their return
    signals: Floats | None = None  # (T, K): what multiplies each timed position; else one

    @property
    def exposures(self) -> Floats:
        """The long-short position that one unit of each coefficient takes, (T, K)."""
        signals = np.ones(self.spreads.shape) if self.signals is None else self.signals
        return signals * self.has_role("long-short")

    def has_role(self, role: Role) -> Booleans:
        """Flag the terms with this role."""
        return np.array([own == role for own in self.roles], dtype=bool)

    @cached_property
    def base(self) -> Floats:
        """The benchmark's returns, (T,)."""
        return np.einsum("nt,nt->t", self.benchmark, self.panel.y)

    @cached_property
    def payoffs(self) -> Floats:
        """g_t, the return added by one unit of each coefficient, (T, K)."""
        return np.einsum("knt,nt->tk", self.panel.x, self.panel.y) + self.exposures * self.spreads

    def keep_terms(self, kept: Booleans) -> Market:
        """Keep the terms that are flagged."""
        roles = tuple(role for role, stays in zip(self.roles, kept, strict=True) if stays)
        panel = self.panel.keep_terms(kept)
        spreads, signals = self.spreads[:, kept], self.exposures[:, kept]
        return replace(self, panel=panel, roles=roles, spreads=spreads, signals=signals)

    def between(self, start: int, stop: int) -> Market:
        """Keep a run of periods."""
        periods = slice(start, stop)
        cells = (self.panel.mask[:, periods].any(axis=1), periods)
        return Market(
            self.panel.select(periods=periods),
            self.roles,
            self.benchmark[cells],
            self.spreads[periods],
            self.vanished[cells],
            self.dates[periods],
            self.exposures[periods],
        )

    def notes(self) -> tuple[Note, ...]:
        """Say how many positions had no return."""
        if not self.vanished.any():
            return ()
        period, unit = np.argwhere(self.vanished.T)[0]
        text = (
            f"{np.count_nonzero(self.vanished):,} position(s) have no return in the next period, "
            f"first {self.panel.entities[unit]} in {date_text(self.dates[period])}. They are "
            "counted as earning zero; supply delisting returns if you have them."
        )
        return (Note(text, DataWarning),)


def assign_roles(variables: Variables, long_short: tuple[str, ...]) -> dict[str, Role]:
    """Tell characteristics from the terms that are the same for all assets in every period."""
    roles: dict[str, Role] = {
        term.name: "characteristic" if varies(grid).any() else "common"
        for term, grid in zip(variables.terms, variables.x, strict=True)
        if term.name != INTERCEPT
    }
    for name in long_short:
        if name not in roles:
            raise PanelError(
                f"long_short names {name!r}, which is not a term.{suggest(name, roles)} Add it "
                "after the '~' too."
            )
        roles[name] = "long-short"
    return roles


def varies(grid: Floats) -> Booleans:
    """Flag the periods in which (N, T) values, NaN where missing, differ between assets."""
    high, low = np.fmax.reduce(grid, axis=0), np.fmin.reduce(grid, axis=0)
    return high - low > _SAME * np.maximum(np.abs(high), np.abs(low))


def build_market(
    variables: Variables,
    roles: Mapping[str, Role],
    multiplicands: Mapping[str, Floats],
    timed: Mapping[str, TimedPosition],
    *,
    earning: bool = True,
) -> Market:
    """Turn the variables into a market.

    An asset is held from each date at which its own row is complete, whatever happens to it
    later. ``multiplicands`` holds the common series, (T,), that occur inside products, and
    ``timed`` the long-short terms that have a signal. With ``earning``, the dates whose returns
    are not known are left out.
    """
    index, returns = variables.index, variables.y
    _check_returns(returns, variables.response.name)
    places = [place for place, term in enumerate(variables.terms) if term.name in roles]
    held, dropped = ~np.isnan(returns), dict(variables.dropped)
    for grid in variables.x:
        held &= ~np.isnan(grid)
    benchmark = _benchmark(variables, held, dropped)

    following = index.time.shifted(-1)
    known = held & (following >= 0) & ~np.isnan(returns).take(following, axis=1)
    terms = tuple(variables.terms[place] for place in places)
    spreads = np.zeros((index.shape[1], len(terms)))
    signals = np.ones(spreads.shape)
    for k, (term, place) in enumerate(zip(terms, places, strict=True)):
        grid = variables.x[place]
        if roles[term.name] != "characteristic":
            _require_common(grid, term.name, roles[term.name], index.time.labels)
        if term.name in timed:
            signals[:, k] = timed[term.name].signal
            spreads[:, k] = timed[term.name].spread[following]
        elif roles[term.name] == "long-short":
            _check_returns(grid, term.name)
            spreads[:, k] = np.fmax.reduce(grid, axis=0)[following]

    periods = known.any(axis=0) & ~np.isnan(spreads).any(axis=1) if earning else held.any(axis=0)
    if not periods.any():
        raise DataError(
            "No complete row is followed by a return one period later. Check the missing values, "
            f"and the time step, which was read as {index.time.step}."
        )
    if lost := int(np.count_nonzero(held[:, ~periods])):
        dropped["with no next period to earn in"] = lost
    rows, columns = np.flatnonzero(held[:, periods].any(axis=1)), np.flatnonzero(periods)

    mask, is_known = _take(held, rows, columns), _take(known, rows, columns)
    next_returns = _take(returns, rows, following[columns])
    next_returns[~is_known] = 0
    x = np.empty((len(terms), *mask.shape))
    for term, place, grid in zip(terms, places, x, strict=True):
        _to_tilt(_take(variables.x[place], rows, columns, grid), mask, roles[term.name])
        for name, series in multiplicands.items():
            # Standardising size:f leaves only the sign of f, so its magnitude is put back.
            if roles[term.name] == "characteristic" and f":{name}:" in f":{term.name}:":
                grid *= np.nan_to_num(np.abs(series[columns]))

    panel = PanelData(
        next_returns,
        x,
        mask,
        variables.response,
        terms,
        index.entities[rows],
        index.time.select(columns),
        dropped,
    )
    return Market(
        panel,
        tuple(roles[term.name] for term in terms),
        _take(benchmark, rows, columns),
        spreads[columns],
        mask & ~is_known,
        index.time.labels[following[columns]],
        signals[columns],
    )


def incomplete_notes(variables: Variables, market: Market) -> tuple[Note, ...]:
    """Report the rows in the market's periods whose asset is not held, for lack of a value."""
    index, panel = variables.index, market.panel
    periods = index.time.locate(panel.time.positions)
    left_out = ~np.isnan(index.to_grid(0.0))[:, periods]
    left_out[index.entities.get_indexer(panel.entities)] &= ~panel.mask
    if not left_out.any():
        return ()
    names = [term.name for term in (variables.response, *variables.terms)]
    grids = {**dict(zip(names, [variables.y, *variables.x], strict=True)), **variables.extras}
    lacking = [name for name, grid in grids.items() if np.isnan(grid[:, periods][left_out]).any()]
    period, unit = np.argwhere(left_out.T)[0]
    text = (
        f"{np.count_nonzero(left_out):,} row(s) in {np.count_nonzero(left_out.any(axis=0)):,} "
        f"period(s) are dropped for missing {list_some(lacking)}, first {index.entities[unit]} in "
        f"{date_text(panel.time.labels[period])}. Neither the policy nor the benchmark holds "
        "those assets then."
    )
    return (Note(text, DataWarning),)


def _take(values: Floats, rows: Integers, columns: Integers, out: Floats | None = None) -> Floats:
    """Copy some rows and columns, a block at a time, so that no large temporary is made."""
    out = np.empty((len(rows), len(columns)), dtype=values.dtype) if out is None else out
    for run in blocks(len(rows), values.shape[1], CACHED_CELLS):
        out[run] = values[rows[run]].take(columns, axis=1)
    return out


def _to_tilt(grid: Floats, held: Booleans, role: Role) -> None:
    """Overwrite a term with its contribution to the weights."""
    counts = np.maximum(np.count_nonzero(held, axis=0), 1)
    runs = blocks(len(held), held.shape[1], CACHED_CELLS)
    extremes, sums, squares = [], np.zeros(len(counts)), np.zeros(len(counts))
    for run in runs:
        part, absent = grid[run], ~held[run]
        part[absent] = np.nan
        extremes += [np.fmax.reduce(part, axis=0), np.fmin.reduce(part, axis=0)]
        part[absent] = 0
        sums += part.sum(axis=0)
    if role != "characteristic":
        grid *= (role == "common") / counts
        return
    for run in runs:
        part = grid[run]
        part -= sums / counts
        part *= held[run]
        squares += np.einsum("nt,nt->t", part, part)
    informative = varies(np.array(extremes))
    grid *= informative / counts / np.where(informative, np.sqrt(squares / counts), 1)


def _benchmark(variables: Variables, held: Booleans, dropped: dict[str, int]) -> Floats:
    """Return the benchmark's weights; rows that lack one leave ``held`` and join ``dropped``."""
    if not variables.extras:
        return held / np.maximum(np.count_nonzero(held, axis=0), 1)
    ((name, values),) = variables.extras.items()
    index, missing = variables.index, np.isnan(values)
    if lost := int(np.count_nonzero(held & missing)):
        dropped[f"missing {name}"] = lost
    held &= ~missing
    values = np.where(held, values, 0)
    totals = values.sum(axis=0)
    bad = (values < 0).any(axis=0) | ~np.isfinite(totals) | (held.any(axis=0) & (totals == 0))
    if bad.any():
        raise DataError(
            f"The benchmark {name!r} is negative, infinite or all zero in "
            f"{list_some(map(date_text, index.time.labels[bad]), 3)}. It must hold weights or "
            "market values."
        )
    return values / np.where(totals > 0, totals, 1)


def _require_common(grid: Floats, name: str, role: Role, labels: pd.Index) -> None:
    differs = varies(grid)
    if differs.any():
        raise DataError(
            f"{name} is a {role} term, which must be the same for all assets, but it differs "
            f"between them in {list_some(map(date_text, labels[differs]), 3)}. Join it to the "
            "panel by date alone."
        )


def _check_returns(grid: Floats, name: str) -> None:
    """Refuse what cannot be simple returns as decimals."""
    lowest, size = np.fmin.reduce(grid, axis=None), np.count_nonzero(~np.isnan(grid))
    if lowest < _LOWEST_RETURN:
        raise DataError(
            f"{name} falls to {lowest:g}, a loss of more than everything, so it seems to be in "
            "percent. Give simple returns (not logs) as decimals: divide by 100."
        )
    if np.count_nonzero((grid > _LARGEST_MEDIAN) | (grid < -_LARGEST_MEDIAN)) > size / 2:
        raise DataError(
            f"Most values of {name} exceed {_LARGEST_MEDIAN} in size, so they seem to be in "
            "percent, gross returns or prices. Give simple returns as decimals: 0.01 for 1%."
        )
