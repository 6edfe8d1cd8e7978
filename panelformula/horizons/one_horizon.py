"""The results of one horizon: those of its regression, less what overlapping errors rule out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np

from panelformula import errors
from panelformula.errors import PanelError
from panelformula.estimators.estimate import Note
from panelformula.horizons import covariance as default
from panelformula.horizons.cautions import for_projections, horizon_notes, overcorrection_notes
from panelformula.inference.iterated import explosive_notes
from panelformula.mean.instruments.results import InstrumentedResults
from panelformula.mean.results import LeastSquaresResults
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats
from panelformula.numerics.parallel import listen
from panelformula.quantile.results import QuantileResults
from panelformula.quantile.several import MultiQuantileResults
from panelformula.results.advice import Diagnosis
from panelformula.results.base import announce
from panelformula.storage.fields import fields_of


@dataclass(frozen=True, eq=False, repr=False)
class AtHorizon:
    """What sets a projection apart from the regression that it runs. It comes first among bases."""

    horizon: int = field(default=0, kw_only=True)
    _has_default_covariance: bool = field(default=False, kw_only=True)
    #: In a mean group with the default covariance: each period's part in the error, (T, K).
    _period_terms: Floats | None = field(default=None, kw_only=True)

    def bias_corrected(self, method: str | None = None) -> Self:
        """Return results corrected by the split-panel jackknife (Mei, Sheng and Shi 2026).

        The other corrections assume that errors are serially uncorrelated, or that the
        regression is the process itself, and a projection is neither.
        """
        if method is not None:
            check_choice("After horizons(), method", method, ("jackknife",))
        corrected = jackknifed(self)
        known = {note for fit in single_fits(self) for note in fit._notes()}
        announce(n for fit in single_fits(corrected) for n in fit._notes() if n not in known)
        return corrected

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Run the tests that apply, at horizon 0; later errors overlap whatever the model."""
        if self.horizon > 0:
            raise PanelError(
                f"The errors at horizon {self.horizon} overlap, so they are serially correlated "
                "even in a correct model. Call diagnose() at horizon 0."
            )
        return for_projections(super().diagnose(alpha), single_fits(self)[0].model._panel)  # type: ignore[misc]

    def long_run(self, method: str | None = None) -> NoReturn:
        """Refuse: a projection's coefficients are responses already."""
        raise PanelError(
            "A local projection has no long run to solve for. Read impulse_response() at a distant "
            'horizon, with form="sum" to add up the responses; or fit the model without horizons().'
        )

    def _forecasts(self, *arguments: Any) -> NoReturn:
        self.forecast()

    def forecast(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: each horizon is a forecasting regression already."""
        raise PanelError(
            "A local projection looks ahead already: predict(data) gives, in the row of each date, "
            "the forecast made at that date. For forecast(), fit the model without horizons()."
        )


@dataclass(frozen=True, eq=False, repr=False)
class MeanHorizon(AtHorizon, LeastSquaresResults):  # type: ignore[misc]
    """One horizon of a mean projection."""

    def pretest(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: the pretest would correct the fit by a formula that a projection fails."""
        raise PanelError(
            "pretest() does not apply after horizons(). Use test_loadings_correlation() at "
            "horizon 0, and add | factors(r) to the formula if it rejects."
        )


@dataclass(frozen=True, eq=False, repr=False)
class InstrumentedHorizon(AtHorizon, InstrumentedResults):  # type: ignore[misc]
    """One horizon of a projection with instruments."""


@dataclass(frozen=True, eq=False, repr=False)
class QuantileHorizon(AtHorizon, QuantileResults):
    """One horizon of a projection at one quantile."""


@dataclass(frozen=True, eq=False, repr=False)
class MultiQuantileHorizon(AtHorizon, MultiQuantileResults):
    """One horizon of a projection at several quantiles."""


_KINDS: dict[type, type] = {
    LeastSquaresResults: MeanHorizon,
    InstrumentedResults: InstrumentedHorizon,
    QuantileResults: QuantileHorizon,
    MultiQuantileResults: MultiQuantileHorizon,
}


def single_fits(results: Any) -> list[Any]:
    """Return one horizon's results as a list, with one fit for each quantile."""
    return results._fits if isinstance(results, MultiQuantileResults) else [results]


def at_horizon(results: Any, horizon: int, is_default: bool) -> Any:
    """Turn a regression's results into those of a horizon, with its covariance and cautions."""
    fields = fields_of(results) | {"horizon": horizon, "_has_default_covariance": is_default}
    if isinstance(results, MultiQuantileResults):
        parts = {tau: at_horizon(results[tau], horizon, is_default) for tau in results}
        before, after = (np.concatenate([p[tau].bse for tau in parts]) for p in (results, parts))
        widening = np.divide(after, before, out=np.ones_like(after), where=before > 0)
        fields |= {"_parts": parts, "_matrix": results._matrix * np.outer(widening, widening)}
    else:
        fields |= _with_default_covariance(results) if is_default else {}
        estimate, plain = results._estimate, results._original
        # Beyond horizon 0 a root above one means nothing: the regression is not the process.
        needless = explosive_notes(estimate, plain)
        inherited = horizon_notes(plain, horizon, is_corrected=False)
        notes = tuple(note for note in estimate.notes if note not in (*needless, *inherited))
        notes += horizon_notes(estimate, horizon, results.correction is not None)
        notes += overcorrection_notes(estimate) if needless and horizon == 0 else ()
        fields["_estimate"] = replace(estimate, notes=notes)
    return _KINDS.get(type(results), type(results))(**fields)


def jackknifed(results: Any) -> Any:
    """Return one horizon's results after the jackknife, and raise no warning."""
    with listen() as heard:
        corrected = super(AtHorizon, results).bias_corrected("jackknife")  # type: ignore[misc]
    return at_horizon(
        with_heard(corrected, heard), results.horizon, results._has_default_covariance
    )


def with_heard(results: Any, heard: Sequence[str]) -> Any:
    """Keep as notes the warnings that a fit raised without noting them, as a refit's failure."""
    first = single_fits(results)[0]
    known = {note.text for fit in single_fits(results) for note in fit._notes()}
    notes = tuple(
        Note(text, getattr(errors, kind, errors.PanelWarning))
        for kind, _, text in (message.partition(": ") for message in heard)
        if text not in known
    )
    if not notes:
        return results
    noted = replace(first, _estimate=replace(first._estimate, notes=first._estimate.notes + notes))
    if first is results:
        return noted
    return replace(results, _parts={**results._parts, first.quantile: noted})


def _with_default_covariance(results: Any) -> dict[str, Any]:
    """Return the fields that change if the user has named no covariance."""
    estimate, covariance = results._estimate, results._covariance
    options = covariance.options
    if options.cluster == "time":
        if estimate.shocks != "none":
            covariance = default.with_own_coefficients(covariance, estimate)
        return {"_covariance": default.with_effective_periods(covariance, estimate)}
    if not estimate.mean_group:
        return {}
    if results.correction is None:
        influence = default.mean_group_influence(estimate)
    else:
        influence = default.jackknifed_influence(
            results._original, results._estimator, options.seed
        )
    return {
        "_covariance": default.with_shared_errors(covariance, estimate, influence),
        "_period_terms": influence.sum(axis=1).T,
    }
