"""The exceptions and warnings that every layer raises."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class PanelError(ValueError):
    """Base class of the package's errors. Raised itself for a bad argument."""


class FormulaError(PanelError):
    """The formula cannot be read, or asks for a model that has no estimator."""


class DataError(PanelError):
    """The data cannot be read without guessing, or lie outside a stated limit."""


class EstimationError(PanelError):
    """The model is not identified by these data, or its estimate does not exist."""


class PanelWarning(UserWarning):
    """Base class of the package's warnings."""


class DataWarning(PanelWarning):
    """Rows, units or regressors were left out, or a prediction is missing."""


class ConvergenceWarning(PanelWarning):
    """An iteration stopped short of its tolerance, or an estimate sits at a bound."""


class InferenceWarning(PanelWarning):
    """A test may reject a true null too often for this fit, or an interval cover too rarely."""


def warn(message: str, category: type[PanelWarning]) -> None:
    """Warn at the first line outside the package, which is the one the user wrote."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or "" if none is near."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower()[:100], names, n=1)
    return f" Did you mean {names[nearest[0]]!r}?" if nearest else ""


def list_some(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
