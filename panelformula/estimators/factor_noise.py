"""How the error in estimated factors reaches a regression that takes them as given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.estimators.estimate import Scores
from panelformula.numerics.arrays import CACHED_CELLS, Floats, blocks, cross_products, invert_gram
from panelformula.numerics.projection import project, unit_grams


@dataclass(frozen=True, eq=False)
class FactorNoise:
    """The first step, which gave the factors, as a weighted least-squares fit to B variables."""

    loadings: Floats  # (B, N, q); with a constant for time effects
    errors: Floats  # (B, N, T): the residuals, times their weights
    weights: Floats  # (B, N, T): how strongly those respond to the fit; the mask, in least squares
    x: Floats  # (K, N, T), its regressors if B = 1, and else empty
    scores: Scores | None  # of its slopes

    def unstacked(self, n_units: int) -> FactorNoise:
        """Read a fit to B·N series, without regressors, as one to B variables of N units."""
        loadings, errors, weights = (
            values.reshape(-1, n_units, values.shape[-1])
            for values in (self.loadings, self.errors, self.weights)
        )
        return FactorNoise(loadings, errors, weights, self.x, None)

    def carried(self, regressors: Floats, loadings: Floats, series: Floats) -> Floats:
        """Return what each cell takes from the second step's score by moving the factors.

        That score is Σ w_it u_it, for (K, N, T) ``regressors`` w that are net of ``series``, the
        unit effects' basis and the factors. An error in f_t lowers it by Λ_t = Σ_i w_it γ_i',
        where γ are its (N, r) ``loadings``; and that error is the regression of the first
        step's residuals on its own loadings (Chen, Shin and Zheng 2023, equation 15).
        """
        exposure = regressors.swapaxes(1, 2) @ loadings
        grams = np.sum(list(map(unit_grams, self.weights.swapaxes(1, 2), self.loadings)), axis=0)
        response = np.einsum("ktr,trq->kqt", exposure, invert_gram(grams)[:, -loadings.shape[1] :])
        total = np.zeros(regressors.shape)
        runs = blocks(regressors.shape[1], len(series), 2 * CACHED_CELLS)
        for own, errors, weights in zip(self.loadings, self.errors, self.weights, strict=True):
            moments = np.zeros((len(total), len(self.x)))
            for rows in runs:
                carried = project(own[rows] @ response, weights[rows], series).resid
                total[:, rows] += carried * errors[rows]
                if self.scores is not None:
                    moments += cross_products(carried * weights[rows], self.x[:, rows])
            if self.scores is None:
                continue
            # The first step's slopes err too: this is their term ΦD⁻¹z̃.
            through_slopes = moments @ self.scores.bread
            for rows in runs:
                terms = self.scores.regressors[:, rows] * errors[rows]
                total[:, rows] -= np.tensordot(through_slopes, terms, axes=1)
        return total
