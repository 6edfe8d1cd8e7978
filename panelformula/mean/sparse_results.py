"""Results of least squares on a sparse panel, which move to the grid only where they must."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from panelformula.data.sparse_panel import SparsePanel
from panelformula.estimators.on_grid import estimate_on_grid
from panelformula.mean.results import LeastSquaresResults
from panelformula.mean.weak_factors import WEAK_FACTORS
from panelformula.numerics.arrays import Floats
from panelformula.results.coefficients import Coefficients
from panelformula.storage.fields import fields_of

#: The methods that work on the rows, besides those that read only the coefficients. Any other,
#: and so any new one, runs on the grid.
_ON_ROWS = (
    "augment", "bias_corrected", "for_maketables", "get_margeff", "long_run", "predict", "save",
    "summary",
)  # fmt: skip
#: The N × T arrays that a method holds beyond a fit's: so many, and so many for each variable.
#: Tests hold the most, since they simulate panels.
_TEST_GRIDS, _OTHER_GRIDS = (16, 14), (0, 6)
_TESTS = ("test_", "diagnose", "pretest", "check_calibration")


def for_layout(results: Any) -> Any:
    """Return the results of least squares in the class that suits their panel."""
    is_sparse = isinstance(results._estimate.panel, SparsePanel)
    return SparseResults(**fields_of(results)) if is_sparse else results


@dataclass(frozen=True, eq=False, repr=False)
class SparseResults(LeastSquaresResults):
    """Pooled or fixed-effects least squares, on a panel that is held as its rows.

    The methods are those of `LeastSquaresResults`. The ones that need the N × T grid, such as
    the tests of the residuals, build it when they are called, or refuse if it would not fit.
    """

    def _on_grid(self, purpose: str, extra_grids: int = 0) -> Any:
        """Return the same results on the grid; a refusal names the ``purpose``."""
        before: Any = self.uncorrected
        model: Any = self.model
        return replace(
            LeastSquaresResults(**fields_of(self)),
            model=model._on_grid(purpose, extra_grids),
            _estimate=estimate_on_grid(self._estimate, purpose),
            uncorrected=None if before is None else before._on_grid(purpose),
        )

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        return self._on_grid("unit_params")._unit_estimates()  # type: ignore[no-any-return]

    @functools.wraps(LeastSquaresResults.bias_corrected, assigned=["__doc__"])
    def bias_corrected(self, method: str | None = None, *, bandwidth: int | None = None) -> Self:  # noqa: D102
        if method in ("analytical", WEAK_FACTORS):
            moved = self._on_grid(f"bias_corrected({method!r})")
            return moved.bias_corrected(method, bandwidth=bandwidth)  # type: ignore[no-any-return]
        return super().bias_corrected(method, bandwidth=bandwidth)


def _through_grid(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: SparseResults, *arguments: Any, **options: Any) -> Any:
        size = 1 + len(self._estimate.panel.terms)
        fixed, each = _TEST_GRIDS if name.startswith(_TESTS) else _OTHER_GRIDS
        moved = self._on_grid(f"{name}()", fixed + each * size)
        return getattr(moved, name)(*arguments, **options)

    return call


for _name, _method in inspect.getmembers(LeastSquaresResults, inspect.isfunction):
    if not (_name.startswith("_") or _name in _ON_ROWS or hasattr(Coefficients, _name)):
        setattr(SparseResults, _name, _through_grid(_name, _method))
