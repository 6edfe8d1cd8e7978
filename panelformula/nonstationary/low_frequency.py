"""Whether each unit's errors revert or have a unit root, read from their slowest movements.

As in Müller and Watson (2008), a series is reduced to its first cosine averages. These are
nearly normal, and short-run dynamics hardly affect them. The regressors are projected out of
the averages and of their covariance alike, so fitting the slopes causes no bias.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.nonstationary.estimator import NonstationaryEstimate, UnitDepartures
from panelformula.numerics.arrays import Floats, blocks

_FEWEST_AVERAGES, _AVERAGES = 4, 12  # that remain once the regressors are projected out
_HALF_LIVES_IN_SAMPLE = 10
#: The AR(1) reverts this many times more slowly than the null allows. The margin covers richer
#: dynamics and changing variances, without which the test rejects too often on real panels.
_MARGIN = 1.5
#: Units with a larger p-value revert so clearly that they would only hide the others.
_SCREEN = 0.5
_LEVEL = 0.05
_NODES = 2**11
_POWER_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each unit's d averages z, rotated so that they are N(0, σ²I) if its errors are an AR(1)."""

    squares: Floats  # (N, d), z²
    walk: Floats  # (N, d), their variances under a standard random walk; they stay uncorrelated
    noise: Floats  # (N, d), their variances under standard white noise
    half_life: float  # the longest that counts as cointegration

    @property
    def ratios(self) -> Floats:
        """R, a power of each unit's likelihood ratio for the random walk against the AR(1)."""
        return self.squares.sum(axis=1) / (self.squares / self.walk).sum(axis=1)

    def tail(self, values: Floats, variances: Floats | float = 1.0) -> Floats:
        """Return each unit's P(R > its value) if z has these variances, by default the AR(1)'s."""
        above = [(law > values[rows, None]).sum(axis=1) for rows, law in self._laws(variances)]
        return (np.concatenate(above) + 0.5) / (_NODES + 1)

    def critical_values(self, levels: Floats) -> Floats:
        """Return the (L, N) values of R that the AR(1) exceeds with these probabilities."""
        places = ((1 - levels) * _NODES).astype(int)
        return np.vstack([np.sort(law)[:, places] for _, law in self._laws(1.0)]).T

    def _laws(self, variances: Floats | float) -> Iterator[tuple[slice, Floats]]:
        """Yield blocks of units, with R at evenly spread nodes of the distribution of z."""
        shares, full = _direction_squares(self.walk.shape[1]), variances * np.ones(self.walk.shape)
        for rows in blocks(len(full), _NODES):
            yield rows, (full[rows] @ shares) / (full[rows] / self.walk[rows] @ shares)


@functools.cache
def _direction_squares(size: int) -> Floats:
    """Return the squared coordinates of points spread evenly over a sphere, (size, nodes)."""
    from scipy.stats import qmc

    # Half a step keeps the points of Sobol's sequence off the edges of the cube.
    points = qmc.Sobol(size, scramble=False).random(_NODES) + 0.5 / _NODES
    squares = special.ndtri((1 + points.T) / 2) ** 2
    return squares / squares.sum(axis=0)


def weigh_evidence(units: UnitDepartures, half_life: float | None = None) -> Evidence:
    """Compare a random walk with errors of this half-life, by default a tenth of the length."""
    from scipy.signal import lfilter

    if half_life is None:
        half_life = float(np.median(units.lengths)) / _HALF_LIVES_IN_SAMPLE
    root, parts = 0.5 ** (1 / (_MARGIN * half_life)), []
    count, resid = _count_averages(units), units.ols_resid()
    for rows in blocks(len(resid), resid.shape[1] * count):
        weights = _contrasts(units.x[:, rows], units.mask[rows], count)
        # The weight of each innovation in z, from the last period back to the first.
        walk = np.cumsum(weights[..., ::-1], axis=-1)
        reverting = lfilter([1], [1, -root], weights[..., ::-1])
        reverting[..., -1] /= np.sqrt(1 - root**2)
        whiten = np.linalg.inv(np.linalg.cholesky(reverting @ reverting.swapaxes(1, 2)))
        walk = whiten @ walk
        values, vectors = np.linalg.eigh(walk @ walk.swapaxes(1, 2))
        weights = vectors.swapaxes(1, 2) @ whiten @ weights
        parts.append([(weights @ resid[rows, :, None])[..., 0] ** 2, values, (weights**2).sum(-1)])
    squares, walks, noises = np.concatenate(parts, axis=1)
    return Evidence(squares, walks, noises, half_life)


def _count_averages(units: UnitDepartures) -> int:
    """Return k + 12, or fewer in a short panel, where that many would reach short-run noise."""
    size = len(units.x)
    count = size + int(np.clip(np.median(units.lengths) // 3 - size, _FEWEST_AVERAGES, _AVERAGES))
    return min(count, int(units.lengths.min()) - 1)


def _contrasts(x: Floats, mask: Floats, count: int) -> Floats:
    """Return (N, count − K, T) mixtures of cosines, orthogonal to a constant and to each x."""
    places = (np.cumsum(mask, axis=1) - 0.5) / mask.sum(axis=1, keepdims=True)
    cosines = np.cos(np.pi * np.arange(1, count + 1)[:, None] * places[:, None]) * mask[:, None]
    basis = np.linalg.qr(cosines @ x.transpose(1, 2, 0), mode="complete")[0]
    return basis[..., len(x) :].swapaxes(1, 2) @ cosines


def low_frequency_test(estimate: NonstationaryEstimate, half_life: float | None) -> HypothesisTest:
    """Test that no unit's errors revert more slowly than an AR(1) with this half-life.

    The statistic is −2 Σ log(2p_i) over the m units with p_i ≤ 1/2, and is at most χ²(2m). The
    screen (Zhao, Small and Su 2019) keeps units that revert fast from hiding the others.
    """
    evidence = weigh_evidence(estimate.units, half_life)
    pvalues = evidence.tail(evidence.ratios)
    statistic, df, pvalue = _combine(pvalues)
    cautions = _narrow_rejection(estimate.units, evidence.half_life) if pvalue <= _LEVEL else ()
    periods = f"{evidence.half_life:.3g} periods"
    return HypothesisTest(
        title="Low-frequency test of cointegration",
        method="low-frequency",
        statistic=statistic,
        pvalue=pvalue,
        null=f"every unit is cointegrated, and its errors have a half-life of at most {periods}",
        alternative="some units are spurious, or revert more slowly than that",
        distribution=f"chi2({df})",
        details={"df": df, "half_life": evidence.half_life, "power": _power(evidence)},
        table=pd.DataFrame(
            {"statistic": evidence.ratios, "pvalue": pvalues}, estimate.panel.entities
        ),
        notes=(
            "This test departs from Trapani's. No test can tell a unit root from very slow "
            "reversion; half_life= says where to draw the line.",
            *cautions,
        ),
    )


def _combine(pvalues: Floats) -> tuple[float, int, float]:
    """Return Fisher's statistic for the units that pass the screen, its df and its p-value."""
    kept = pvalues[pvalues <= _SCREEN] / _SCREEN
    statistic, df = 2 * float(np.log(1 / kept).sum()), 2 * len(kept)
    return statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0


def _narrow_rejection(units: UnitDepartures, half_life: float) -> tuple[str, ...]:
    """Return a caution if a rejection vanishes at twice the half-life, as false ones tend to."""
    slower = weigh_evidence(units, 2 * half_life)
    pvalue = _combine(slower.tail(slower.ratios))[2]
    text = (
        f"This rejection is weak evidence of unit roots: with half_life={2 * half_life:.3g} the "
        f"p-value is {pvalue:.2f}. Many units that revert slowly, with variances that change over "
        "time, can make the test reject a true null."
    )
    return (text,) if pvalue > _LEVEL else ()


def _power(evidence: Evidence) -> float:
    """Return the power at 5% if every unit is a random walk, by the normal approximation."""
    levels = _SCREEN * (np.arange(_POWER_LEVELS) + 1) / _POWER_LEVELS
    below = [evidence.tail(cut, evidence.walk).mean() for cut in evidence.critical_values(levels)]
    shares = np.diff(below, prepend=0)
    # The mean of −log(2p) − 1 between neighbouring levels; it averages zero under the null.
    edges = np.linspace(0, 1, _POWER_LEVELS + 1)
    scores = -np.diff(special.xlogy(edges, edges)) * _POWER_LEVELS
    mean, count = shares @ scores, len(evidence.ratios)
    needed = special.ndtri(0.95) * np.sqrt(below[-1])
    return float(
        special.ndtr((np.sqrt(count) * mean - needed) / np.sqrt(shares @ scores**2 - mean**2))
    )
