"""The restricted wild cluster bootstrap of t statistics (Cameron, Gelbach and Miller 2008)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from panelformula.estimators.estimate import Scores
from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import (
    Floats,
    Integers,
    blocks,
    inverse_root,
    invert_gram,
)

WILD_DRAWS = 999
#: With fewer clusters than this, random signs take too few values; Webb's six points serve.
_FEWEST_FOR_SIGNS = 12
_WEBB = np.sqrt([0.5, 1, 1.5])
#: A draw whose weights are all equal repeats the sample, and counts in spite of rounding.
_TIE = 1 - 1e-9
_BISECTIONS = 40
_FARTHEST = 1e4  # in standard errors


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """What the draws need, in coordinates in which X'X is the identity.

    Each draw multiplies the clusters' scores, under the null, by random weights. Its statistic
    is a ratio of polynomials in the null value, so inverting the test needs no new draws.
    """

    moments: Floats  # (G, K), each cluster's score
    grams: Floats  # (G, K, K), each cluster's part of X'X; with instruments, of X̂'X
    rows: Floats  # (R, K), the combinations of coefficients that are tested
    replications: int
    seed: int

    @classmethod
    def of(
        cls, scores: Scores, clusters: Clusters, order: Integers, replications: int, seed: int
    ) -> WildBootstrap:
        """Collect an estimate's scores; ``order`` lists the clusters as the weights are drawn."""
        x, root, rows = (scores.design or scores).whitened()
        moments = clusters.sums(scores.regressors, scores.errors)
        if scores.design is None:
            moments = moments @ root
        else:
            moments = np.linalg.solve(rows, scores.bread @ moments.T).T
        grams = clusters.grams(x, x)
        return cls(moments[order], grams[order], rows, replications, seed)

    @classmethod
    def stacked(cls, parts: Sequence[WildBootstrap]) -> WildBootstrap:
        """Join the bootstraps of several estimates on one sample, which share their weights."""
        size = sum(len(part.rows) for part in parts)
        grams, start = np.zeros((len(parts[0].grams), size, size)), 0
        for part in parts:
            span = slice(start, start := start + len(part.rows))
            grams[:, span, span] = part.grams
        moments = np.hstack([part.moments for part in parts])
        rows = block_diag(*(part.rows for part in parts))
        return replace(parts[0], moments=moments, grams=grams, rows=rows)

    def combined(self, rows: Floats) -> WildBootstrap:
        """Return the bootstrap of linear combinations of the present ones."""
        return replace(self, rows=rows @ self.rows)

    def pvalues(self, gaps: Floats) -> Floats:
        """Return two-sided p-values, given each estimate less its value under the null."""
        pairs = zip(map(self._draws, self.rows), gaps, strict=True)
        return np.array([draws.pvalue(gap) for draws, gap in pairs])

    def limits(self, alpha: float) -> Floats:
        """Return how far below and above each estimate the accepted nulls reach, (R, 2)."""
        found = [[d.reach(sign, alpha) for sign in (1, -1)] for d in map(self._draws, self.rows)]
        return np.array(found).reshape(-1, 2)

    def joint_pvalue(self, gaps: Floats) -> float:
        """Return the p-value of the Wald statistic of all the combinations at once."""
        rows, pulled = self.rows, self.grams @ self.rows.T
        scores = self.moments + pulled @ (invert_gram(rows @ rows.T) @ gaps)
        own, pushed, beyond = self.moments @ rows.T, rows @ self.grams, 0
        observed = gaps @ invert_gram(own.T @ own) @ gaps
        for weights in self._weights():
            steps = weights @ scores
            terms = weights[..., None] * (scores @ rows.T) - np.tensordot(steps, pushed, (1, 2))
            root, _ = inverse_root(terms.swapaxes(1, 2) @ terms)
            statistics = (((steps @ rows.T)[:, None] @ root) ** 2).sum(axis=(1, 2))
            beyond += int((statistics >= observed * _TIE).sum())
        return (1 + beyond) / (1 + self.replications)

    def _weights(self) -> Iterator[Floats]:
        """Yield the same (B, G) weights at every call, a batch of draws at a time."""
        rng, count = np.random.default_rng(self.seed), len(self.moments)
        values = np.ones(1) if count >= _FEWEST_FOR_SIGNS else _WEBB
        for batch in blocks(self.replications, count):
            size = len(range(self.replications)[batch])
            yield rng.choice(np.append(-values, values), (size, count))

    def _draws(self, row: Floats) -> _Draws:
        pulled, pushed = self.grams @ row, row @ self.grams
        # A cluster's score under the null is the first of these plus the gap times the second.
        scores = np.stack([self.moments, pulled / max(row @ row, 1e-300)])
        own, effects, variances = scores @ row, [], []
        for weights in self._weights():
            steps = weights @ scores
            terms = weights * own[:, None] - steps @ pushed.T
            effects.append(steps @ row)
            variances.append(np.einsum("abg,cbg->acb", terms, terms))
        return _Draws(np.hstack(effects), np.dstack(variances), float(np.linalg.norm(own[0])))


@dataclass(frozen=True, eq=False)
class _Draws:
    """One combination's draws, as polynomials in the gap between estimate and null."""

    effects: Floats  # (2, B), the coefficients of 1 and the gap
    variances: Floats  # (2, 2, B), a quadratic form in the same
    error: float  # the sample's own standard error

    def pvalue(self, gap: float) -> float:
        powers = np.array([1, gap])
        variances = np.einsum("a,acb,c->b", powers, self.variances, powers)
        beyond = (powers @ self.effects * self.error) ** 2 >= gap**2 * variances * _TIE
        return (1 + beyond.sum()) / (1 + len(beyond))

    def reach(self, sign: int, alpha: float) -> float:
        """Return the size of the gap, of this sign, at which the test starts to reject."""
        near, far = 0.0, self.error
        while self.pvalue(sign * far) > alpha:
            if far >= _FARTHEST * self.error:
                return np.inf if self.error else 0.0
            near, far = far, 2 * far
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if self.pvalue(sign * middle) > alpha else (near, middle)
        return near
