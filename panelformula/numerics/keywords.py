"""Answer a wrong keyword with the right one, in the name of the call that the user made."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from panelformula.errors import PanelError, suggest

Function = TypeVar("Function", bound=Callable[..., Any])

#: Other packages' keywords, and ours that does the same.
_RENAMED = {
    "bandwidth": ("maxlags", "maxlag", "nlags"),
    "small_sample": ("debiased", "use_t", "use_correction", "ssc", "group_debias"),
    "cluster": ("clusters", "groups"),
    "cov_type": ("se", "vce", "robust"),
    "replications": ("reps", "n_boot", "nboot", "B"),
    "seed": ("random_state", "rng"),
    "max_iter": ("maxiter",),
    "data": ("exog", "newdata", "df"),
    "r_matrix": ("formula", "restriction", "hypotheses", "R"),
    "formula": ("fml",),
    "quantiles": ("q", "tau"),
    "effects": ("entity_effects", "time_effects", "absorb"),
}
#: Keywords that belong elsewhere, and where.
_ELSEWHERE = {
    ("cluster_entity", "cluster_time"): 'Write fit(cluster="entity"), "time" or "both".',
    ("kernel",): 'The kernel is Bartlett\'s: fit("driscoll-kraay", bandwidth=3).',
    ("weights", "subset"): "For a mean or quantile regression, pass it to pfm.panel().",
    ("q", "tau", "quantile"): "Put it in the formula, as in y ~ x | quantile(0.5).",
    ("entity_effects", "time_effects", "absorb", "effect", "effects", "fe"): (
        "Put effects in the formula, as in y ~ x | fe(entity, time)."
    ),
    ("index", "panel_id"): 'Name the index in pfm.panel(..., entity="id", time="year").',
    ("level",): "Intervals take alpha=, which is 1 − level.",
    ("drop_absorbed", "missing"): "Absorbed terms and incomplete rows are always dropped.",
    ("dummy",): "A dummy or a category always gets its discrete change.",
    ("scalar",): "The statistic is always a scalar.",
}
_FIT_OPTIONS = ("cov_type", "cluster", "small_sample", "bandwidth", "replications")


class KeywordError(PanelError, TypeError):
    """A call does not fit the signature. Python's own error for that is a TypeError."""


def explain_methods(kind: type) -> None:
    """Apply `explains_keywords` to the public methods that our classes give to this one."""
    for base in kind.__mro__:
        if base.__module__.startswith("panelformula."):
            for name, member in list(vars(base).items()):
                is_public = name == "__init__" or not name.startswith("_")
                if is_public and inspect.isfunction(member) and not hasattr(member, "__wrapped__"):
                    setattr(base, name, explains_keywords(member))


def explains_keywords(function: Function) -> Function:
    """Make a function say which keywords it takes, where Python would name an inner function."""

    @functools.wraps(function)
    def explained(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except TypeError as error:
            if message := _misfit(function, arguments, options, str(error)):
                raise KeywordError(message) from None
            raise

    return cast(Function, explained)


def _misfit(
    function: Callable[..., Any], arguments: tuple[Any, ...], options: Mapping[str, Any], error: str
) -> str:
    """Say how a call misses the signature; return "" if the TypeError has another cause."""
    signature, name = inspect.signature(function), function.__name__
    parameters = dict(signature.parameters)
    if name == "__init__":
        name = type(arguments[0]).__name__
        # Each model passes the options for its data on to the base of all models.
        inits = (vars(base).get("__init__") for base in type(arguments[0]).__mro__[::-1])
        parameters |= inspect.signature(next(filter(inspect.isfunction, inits))).parameters
    known = [
        key
        for key, part in parameters.items()
        if key != "self" and part.kind in (part.POSITIONAL_OR_KEYWORD, part.KEYWORD_ONLY)
    ]
    for keyword, value in options.items():
        if keyword not in known and repr(keyword) in error:
            advice = _advice(keyword, value, known, name)
            listed = f"Its arguments are {', '.join(known)}." if known else "It takes none."
            return f"{name}() has no argument {keyword!r}.{advice} {listed}"
    try:
        signature.bind(*arguments, **options)
    except TypeError as misfit:
        return f"{name}(): {misfit}. Its arguments are {', '.join(known) or 'none'}."
    return ""


def _advice(keyword: str, value: Any, known: list[str], name: str) -> str:
    if keyword == "vcov":
        return f" Write fit({_from_fixest(value)})."
    if keyword in ("cov_kwds", "cov_config"):
        return f" Pass the options themselves: fit({_from_statsmodels(value)})."
    for ours, theirs in _RENAMED.items():
        if keyword in theirs and ours in known:
            return f" Here it is called {ours}=."
    for keywords, advice in _ELSEWHERE.items():
        if keyword in keywords:
            return f" {advice}"
    if keyword in _FIT_OPTIONS:
        return " This model does not have it." if name == "fit" else " Pass it to fit()."
    return suggest(keyword, known)


def _from_fixest(vcov: Any) -> str:
    """Return the arguments of ``fit`` for fixest's or pyfixest's ``vcov``."""
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        ((kind, groups),) = vcov.items()
        return '"jackknife", ' * (kind == "CRV3") + _cluster(str(groups))
    if isinstance(vcov, str) and vcov.startswith("~"):
        return _cluster(vcov[1:])
    named = {"iid": '"unadjusted"', "twoway": 'cluster="both"', "cluster": 'cluster="entity"'}
    named |= dict.fromkeys(["hetero", "hc1", "robust"], '"robust"')
    named |= dict.fromkeys(["dk", "driscoll_kraay"], '"driscoll-kraay"')
    return named.get(str(vcov).lower(), "cov_type=...")


def _from_statsmodels(settings: Any) -> str:
    """Return the arguments of ``fit`` for statsmodels' ``cov_kwds``."""
    given = settings if isinstance(settings, Mapping) else {}
    if "maxlags" in given:
        return f'"driscoll-kraay", bandwidth={given["maxlags"]}'
    groups = given.get("groups", given.get("clusters"))
    return _cluster(groups if isinstance(groups, str) else str(getattr(groups, "name", "column")))


def _cluster(groups: str) -> str:
    names = [f'"{name.strip()}"' for name in groups.split("+")]
    return f"cluster={names[0]}" if len(names) == 1 else f"cluster=[{', '.join(names)}]"
