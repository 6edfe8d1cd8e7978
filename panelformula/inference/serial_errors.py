"""What autoregressive errors do to the variance of each unit's own coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.numerics.arrays import Floats

_LARGEST_ROOT = 0.97


@dataclass(frozen=True, eq=False)
class SerialErrors:
    """AR(1) errors with correlations R, beside each unit's orthonormal columns Z."""

    root: float
    products: Floats  # (N, k, k): Z'RZ, the coefficients' covariance over the error variance
    #: (N,): how much the error variance exceeds what the residuals would show without R.
    inflation: Floats

    @classmethod
    def independent(cls, basis: Floats) -> SerialErrors:
        """Return errors without serial correlation, for an (N, T, k) basis."""
        return cls(0.0, basis.swapaxes(1, 2) @ basis, np.ones(len(basis)))

    @classmethod
    def fit(cls, resid: Floats, basis: Floats, panel: PanelData) -> SerialErrors:
        """Find the root at which the residuals' expected autocorrelation is the one observed.

        The residuals' own autocorrelation is too small, since the basis takes up slow swings.
        """
        from scipy import optimize

        steps, transposed = np.diff(panel.time.positions), basis.swapaxes(1, 2)
        pairs = panel.mask[:, 1:] & panel.mask[:, :-1] & (steps == 1)
        resid = resid - (basis @ (transposed @ resid[..., None]))[..., 0]
        observed, total = np.sum(resid[:, 1:] * resid[:, :-1] * pairs), np.sum(resid**2)
        neighbours = np.zeros_like(basis)  # AZ, where u'Au adds up the neighbours' products
        neighbours[:, 1:] += basis[:, :-1] * pairs[..., None] / 2
        neighbours[:, :-1] += basis[:, 1:] * pairs[..., None] / 2
        overlap = transposed @ neighbours

        def excess(root: float) -> float:
            spread = _times_correlations(basis, root**steps)
            products = transposed @ spread
            lagged = (
                root * pairs.sum() - 2 * np.vdot(neighbours, spread) + np.vdot(overlap, products)
            )
            return float(lagged * total - observed * (panel.nobs - np.einsum("nkk->", products)))

        if excess(0.0) >= 0:
            return cls.independent(basis)
        root = _LARGEST_ROOT
        if excess(root) > 0:
            root = optimize.brentq(excess, 0.0, root, xtol=1e-10)
        products = transposed @ _times_correlations(basis, root**steps)
        before = panel.unit_counts - np.einsum("ntk,ntk->n", basis, basis)
        after = panel.unit_counts - np.einsum("nkk->n", products)
        inflation = np.divide(before, after, out=np.ones_like(after), where=before > 0.5)
        return cls(root, products, inflation)


def _times_correlations(values: Floats, decays: Floats) -> Floats:
    """Multiply (N, T, k) values by R, given the correlation of each period with the next."""
    forward, backward = values.copy(), values.copy()
    for period in range(1, values.shape[1]):
        forward[:, period] += decays[period - 1] * forward[:, period - 1]
        backward[:, -period - 1] += decays[-period] * backward[:, -period]
    return forward + backward - values
