"""One small specimen of everything that a user can store, and what can be read from each.

Add a fit to `FITS` for each new estimator, and for each new class that results hold.
"""

import datetime
import inspect
from functools import partial

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula import simulate
from panelformula.data.value_labels import attach_labels

_regression = partial(simulate.factor_panel, 12, 24, persistence=0.3, missing=0.03)
_balanced = partial(simulate.factor_panel, 12, 24)
_integrated = partial(simulate.trapani, 10, 50)
_memory = partial(simulate.ergemen_velasco, 6, 36, regressor_memory=1.0)
_system = partial(simulate.ergemen_system, 4, 50)
_assets = partial(simulate.ergemen_taamouti, 6, 70)
_BOOTSTRAP = {"cov_type": "bootstrap", "replications": 5}


def _labelled(periods, entities=None):
    """Return a small panel with these labels, and with text, categories and nullable numbers."""
    data = simulate.factor_panel(6, 12).reset_index()
    place = np.arange(len(data))
    entities = pd.Index(["Ås", "b", "c", "d", "e", "f"]) if entities is None else entities
    return pd.DataFrame(
        {
            "unit": entities.take(data["entity"] - 1),
            "date": periods.take(data["time"] - 1),
            "y": data["y"],
            "x": data["x"],
            "text": np.array(["north", "south", "west"])[place * place % 5 % 3],
            "grade": pd.Categorical.from_codes(place % 7 % 2, ["low", "high"], ordered=True),
            "band": pd.cut(data["x"], 3),
            "count": pd.array([None, *(place[1:] % 11)], dtype="Int64"),
            "flag": place % 13 < 4,
        }
    ).set_index(["unit", "date"])


def _value_labels():
    data = _balanced()
    codes = pd.Series(np.arange(len(data)) ** 2 % 5 % 3, data.index)
    return data.assign(region=attach_labels(codes, {0: "north", 1: "south", 2: "west"}))


def _grouped():
    """Return a panel with regions, weights and a policy that a quarter of the units adopt."""
    data = _balanced()
    entity, time = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    region = np.array(["north", "south", "west"])[entity % 3]
    return data.assign(region=region, size=1.0 + entity % 4, d=1 * ((entity <= 3) & (time > 17)))


def _common_regressor():
    data = _memory()
    return data.assign(cycle=np.sin(data.index.get_level_values("time") ** 2))


_years = pd.Index(range(2001, 2013))
_months = pd.date_range("2001-01-31", periods=12, freq="ME")
_LABELS = {
    "quarters": [pd.period_range("2001Q1", periods=12, freq="Q")],
    "month ends": [_months, pd.CategoricalIndex(list("fedcba"))],
    "zoned hours": [pd.date_range("2001-03-25", periods=12, freq="h", tz="+01:00")],
    "dates": [pd.Index([datetime.date(year, 1, 1) for year in _years])],
    "text periods": [pd.Index([f"{year}Q1" for year in _years]), pd.Index(range(6), dtype="Int32")],
}

#: Name: the data, the formula, and the options of ``fit``.
FITS = {
    "pooled": (_regression, "y ~ x + lag(y)", {"cov_type": "driscoll-kraay"}),
    "two-way": (_balanced, "y ~ x + lag(x) | fe(entity, time)", {}),
    "trends": (_regression, "y ~ x + lag(y) | fe(entity, time, trend)", {"cluster": "both"}),
    "error correction": (_regression, "diff(y) ~ lag(y) + lag(x) + diff(x) | fe(entity)", {}),
    "lists of lags": (_regression, "y ~ lag(y, [1, 2]) + lead(x) + diff(x, 2) | fe(entity)", {}),
    "bootstrap": (_regression, "y ~ x | fe(entity)", _BOOTSTRAP),
    "mean group": (_regression, "y ~ x + lag(y) | mean_group()", {}),
    "cce": (_regression, "y ~ x + lag(y) | cce(lags=0)", {}),
    "cce mean group": (_balanced, "y ~ x + lag(y) | cce(lags=1) | mean_group()", {}),
    "factors": (_balanced, "y ~ x + lag(y) | fe(entity) | factors(auto, max_factors=2)", {}),
    "chosen averages": (_regression, 'y ~ x | cce(averages=[y, "x**2"], sample=all)', {}),
    "partly pooled": (_regression, "y ~ x + lag(y) | mean_group(pool=[x], robust=True)", {}),
    "augmented": (_balanced, "y ~ x | mean_group(augmented=True)", {}),
    "pooled mean group": (_balanced, "y ~ x + lag(y) | cce(lags=0) | pooled_mean_group()", {}),
    "factors with gaps": (_regression, "y ~ x - 1 | factors(1)", {}),
    "factors mean group": (_balanced, "y ~ x | factors(1) | mean_group()", {}),
    "factors alone": (_balanced, "y ~ 0 | factors(2)", {}),
    "quantile": (_regression, "y ~ x + lag(y) | fe(entity) | quantile(0.37)", {}),
    "smoothed quantile": (_balanced, "y ~ x | fe(entity) | quantile(0.4, smooth=True)", {}),
    "quantiles": (_balanced, "y ~ x + lag(y) | fe(entity) | quantile(0.27, 0.63)", {}),
    "cce quantiles": (_balanced, "y ~ x | cce() | mean_group() | quantile(0.27, 0.63)", {}),
    "penalised": (_balanced, "y ~ x | fe(entity) | quantile(0.3, 0.7, penalty=1)", _BOOTSTRAP),
    "factor quantile": (_balanced, "y ~ x + lag(y) | factors(1) | quantile(0.37)", {}),
    "regressor factors": (_balanced, "y ~ x | factors(1, method=regressors) | quantile(0.37)", {}),
    "quantile factors": (
        _balanced,
        "y ~ 0 | factors(auto, method=quantile, max_factors=2) | quantile(0.37)",
        {},
    ),
    "nonstationary": (_integrated, "y ~ x | nonstationary()", {}),
    "trapani": (_integrated, "y ~ x | nonstationary(method=trapani)", {}),
    "memory": (_memory, "y ~ 1 | long_memory()", {}),
    "memory by css": (_memory, "y ~ 1 | long_memory(method=css)", {}),
    "memory mean group": (_memory, "y ~ x | long_memory(ar=1) | mean_group()", {}),
    "memory regression": (_memory, "y ~ x | long_memory(gls=True)", {}),
    "memory system": (_system, "y ~ x | long_memory(system=True)", {}),
    "portfolio": (_assets, "ret ~ size + momentum + f | portfolio(risk_aversion=5)", {}),
    "long only": (_assets, "ret ~ size | portfolio(short_sales=False)", {}),
    "robust factors": (_regression, "y ~ x | factors(auto, method=robust, max_factors=2)", {}),
    "robust quantile": (_balanced, "y ~ x | factors(1, method=robust) | quantile(0.37)", {}),
    "balanced averages": (_regression, "y ~ x | cce(balance=True)", {}),
    "jackknife": (_regression, "y ~ x | fe(entity)", {"cov_type": "jackknife"}),
    "wild bootstrap": (_regression, "y ~ x | fe(entity)", {"cov_type": "wild-bootstrap"}),
    "groups": (_grouped, "y ~ x | fe(entity, region^time, trend(2))", {"cluster": "region"}),
    "group slopes": (_grouped, "y ~ x | fe(entity, region[time]) | quantile(0.37)", {}),
    "instruments": (_regression, "y ~ lag(y) + [x ~ lag(x) + lead(x)] | fe(entity, time)", {}),
    "cce instruments": (_balanced, "y ~ [x ~ lag(x) + lead(x)] | cce() | mean_group()", {}),
    "defactored": (_balanced, "y ~ lag(y) + x | factors(1, method=iv, lags=2)", {}),
    "defactored mean group": (_balanced, "y ~ x | factors(1, method=iv) | mean_group()", {}),
    "treatment": (_grouped, "y ~ x | treatment(d) | fe(entity, time)", {}),
    "treatment with factors": (_grouped, "y ~ x | treatment(d) | factors(auto, max_factors=2)", {}),
    "horizons": (_regression, "y ~ x | fe(entity, time) | horizons(1, lags=1)", {}),
    "mean group horizons": (_balanced, "y ~ x | cce() | mean_group() | horizons([1], lags=0)", {}),
    "instrumented horizons": (_balanced, "y ~ [x ~ lag(x)] | entity | horizons(1, lags=0)", {}),
    "quantile horizons": (_balanced, "y ~ x | quantile(0.27, 0.63) | horizons(1, form=sum)", {}),
    "nested terms": (partial(_labelled, _years), "y ~ text / x", {}),
    "value labels": (_value_labels, "y ~ x + region", {}),
    "common regressor": (_common_regressor, "y ~ x + cycle | long_memory()", {}),
    "transforms": (_regression, "y ~ bs(x, df=4) + center(lag(x)) + I(x > 0)", {}),
    "constants": (_regression, "y ~ lag(x, orders) + np.tanh(x / scale)", {}),
    "categories": (
        partial(_labelled, _years),
        "y ~ text + C(grade, Sum) + band + count + flag",
        {},
    ),
    **{
        name: (partial(_labelled, *labels), "y ~ lag(x) + text | fe(entity, time)", {})
        for name, labels in _LABELS.items()
    },
}
orders, scale = [1, 2], 2.0

#: The fits whose corrections, long runs, tests and diagnoses are stored too.
_WITH_OFFSPRING = [
    *("two-way", "cce mean group", "factors", "quantile", "quantiles", "factor quantile"),
    *("nonstationary", "trapani", "memory by css", "memory system", "portfolio"),
]

#: Methods that only read what is stored, so that their values never change.
_READERS = ("conf_int", "cov_params", "unit_cov_params", "to_frame")
_SLOW = ("check_calibration", "backtest")


def fit(name):
    design, formula, options = FITS[name]
    return pfm.panel(formula, design()).fit(**options)


def _statistic(data):
    return {"FE": pfm.panel("y ~ x | fe(entity)", data).fit()}


def specimens():
    """Return the objects by name, each with the data that it can predict from or transform."""
    found = {name: (fit(name), design()) for name, (design, _, _) in FITS.items()}
    for name in _WITH_OFFSPRING:
        results, data = found[name]
        for method in working_methods(results):
            if method.startswith(("test_", "diagnose", "bias_corrected", "long_run")):
                found[f"{name}: {method}"] = getattr(results, method)(), data
    for name in ("trends", "cce", "factors", "quantiles", "factor quantile", "trapani", "memory"):
        found[f"{name}: model"] = pfm.panel(FITS[name][1], FITS[name][0]()), None
    found["portfolio: model"] = pfm.panel(FITS["long only"][1], _assets()), None
    data, assets = _balanced(), _assets()
    two_way, factors = found["two-way"][0], found["factors"][0]
    policy = pfm.panel("ret ~ size | portfolio()", assets.query("time <= 60")).fit()
    volatility = simulate.ergemen_taamouti(8, 80)["volatility"].unstack("entity")
    weighted = pfm.panel("y ~ x | cce()", _grouped(), weights="size", subset="size < 4").fit()
    return found | {
        "weights and a subset": (weighted, _grouped()),
        "first stage": (found["instruments"][0].first_stage, None),
        "delta method": (two_way.delta_method("x / (1 + lag(x))"), None),
        "marginal effects": (two_way.get_margeff(), None),
        "predictions": (two_way.get_prediction(data), None),
        "from pandas": (pfm.LeastSquares(data["y"], data[["x"]], effects="entity").fit(), data),
        "jackknifed factors": (factors.bias_corrected("jackknife"), data),
        "one of several quantiles": (found["quantiles"][0][0.27], data),
        "calibration": (two_way.check_calibration(20), None),
        "backtest": (pfm.panel("y ~ lag(y) | quantile(0.27, 0.5)", data).backtest(21), None),
        "pretest": (two_way.pretest(), None),
        "record": (policy.out_of_sample(assets), None),
        "refitted record": (policy.out_of_sample(assets, refit=5, window=50), None),
        "volatility factors": (pfm.volatility_factors(volatility, 1), volatility),
        "counted volatility factors": (pfm.volatility_factors(volatility), volatility),
        "comparison": (pfm.compare([two_way, factors], tests=["cross_dependence"]), None),
        "summary": (factors.summary(), None),
        "experiment": (pfm.monte_carlo(_balanced, _statistic, 3, n_jobs=1), None),
    }


def _public(specimen):
    return [name for name in dir(specimen) if not name.startswith("_")]


def working_methods(specimen):
    """Return the names of the methods that run without arguments."""
    names = []
    for name in _public(specimen):
        if inspect.isfunction(getattr(type(specimen), name, None)) and name not in _SLOW:
            try:
                inspect.signature(getattr(specimen, name)).bind()
            except TypeError:
                continue
            try:
                getattr(specimen, name)()
            except (pfm.PanelError, AttributeError):
                continue
            names.append(name)
    return names


def read(specimen, data, name):
    """Return an attribute, or a method's value, as arrays and built-in types; else None."""
    value = getattr(specimen, name)
    if name in ("predict", "transform"):
        value = None if data is None else value(data)
    elif name in _READERS:
        value = value()
    return _plain(value)


def _plain(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = [list(map(str, axis[:3])) for axis in value.axes]
        numbers = pd.DataFrame(value).select_dtypes(["number", "bool"]).to_numpy(float)
        # The ends of a long column show a change as well as the whole of it.
        return labels, value.shape, np.vstack([numbers[:20], numbers[20:][-20:]])
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else None


def readings(specimen, data):
    """Return every public value of a specimen, by name."""
    values = {}
    for name in _public(specimen):
        try:
            values[name] = read(specimen, data, name)
        except (pfm.PanelError, AttributeError):
            continue
    return {name: value for name, value in values.items() if value is not None}
