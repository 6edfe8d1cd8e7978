"""The first stage's arithmetic, for one pooled regression or for one in each unit."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import Term
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Scores
from panelformula.estimators.least_squares import fit_pooled
from panelformula.estimators.screening import centre
from panelformula.inference.covariance import estimate_covariance
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.instruments.equation import InstrumentedEquation
from panelformula.numerics.arrays import Floats, cross_products, invert_gram
from panelformula.numerics.unit_regressions import UnitRegressions, mix_units, regress_units

_RESAMPLING = ("jackknife", "bootstrap", "wild-bootstrap")


@dataclass(frozen=True, eq=False)
class Partialled:
    """The endogenous regressors and the excluded instruments, net of the exogenous regressors.

    Both are scaled by the weights. The middle axis counts the regressions, so a pooled fit has
    all its cells in one row.
    """

    endogenous: Floats  # (K₁, N, T) or (K₁, 1, N·T)
    instruments: Floats  # (L₁, N, T) or (L₁, 1, N·T)

    @classmethod
    def of(cls, equation: InstrumentedEquation, by_unit: bool) -> Partialled:
        """Take the exogenous regressors out of an equation."""
        panel, is_endogenous = equation.regressors, equation.is_endogenous

        def rows(values: Floats) -> Floats:
            values = panel.scaled(values)
            return values if by_unit else values.reshape(len(values), 1, panel.mask.size)

        exogenous = panel.keep_terms(~is_endogenous)
        x = rows(centre(exogenous, equation.x[~is_endogenous], by_unit=by_unit)[0])
        z = rows(centre(equation.instruments, equation.z, by_unit=by_unit)[0])
        # This is x itself, unless only its defactored part serves as an instrument.
        fitted = x - regress_units(x, z).resid
        endogenous, excluded = rows(equation.x[is_endogenous]), equation.z[equation.is_excluded]
        return cls(
            endogenous - mix_units(x, regress_units(endogenous, fitted).coefs),
            regress_units(rows(excluded), fitted).resid,
        )

    @functools.cached_property
    def fits(self) -> UnitRegressions:
        """The regressions of the endogenous regressors on the excluded instruments."""
        return regress_units(self.endogenous, self.instruments)

    @property
    def fitted(self) -> Floats:
        """What the excluded instruments explain of each endogenous regressor."""
        return self.endogenous - self.fits.resid

    def conditional(self) -> Partialled:
        """Replace each endogenous regressor by its 2SLS residual on the others.

        This is the step of Sanderson and Windmeijer (2016).
        """
        rest, fitted = self.endogenous.copy(), self.fitted
        for place, own in enumerate(rest):
            others = np.arange(len(rest)) != place
            slopes = regress_units(own[None], fitted[others]).coefs
            own -= mix_units(self.endogenous[others], slopes)[0]
        return Partialled(rest, self.instruments)


def auxiliary_covariance(
    estimate: Estimate, regressors: Floats, errors: Floats, options: CovarianceOptions, n_other: int
) -> Covariance:
    """Return the covariance of another pooled regression on a fit's sample and effects.

    ``regressors`` and ``errors`` are scaled, and net of ``n_other`` further regressors. In place
    of a jackknife or bootstrap, the covariance is clustered in the same way.
    """
    panel, count = estimate.panel, len(regressors)
    regressors, errors = regressors.reshape(count, *panel.mask.shape), errors.reshape(panel.y.shape)
    terms = tuple(Term.plain(str(place)) for place in range(count))
    panel = replace(panel, x=panel.scaled(regressors, -1), terms=terms)
    auxiliary = Estimate(
        panel=panel,
        names=panel.names,
        params=np.zeros(count),
        resid=panel.scaled(errors, -1),
        components=estimate.components,
        n_absorbed=estimate.n_absorbed + n_other,
        scores=Scores(regressors, errors, invert_gram(cross_products(regressors, regressors))),
        shocks=estimate.shocks,
    )
    if options.cov_type in _RESAMPLING:
        options = replace(options, cov_type="clustered", replications=None, is_default=True)
    return estimate_covariance(
        auxiliary, options, functools.partial(fit_pooled, effects=Effects()), panel
    )
