"""One small fit of every family, for the tests that all of them must pass."""

from functools import partial

from panelformula import simulate

_regression = partial(simulate.factor_panel, 16, 30, persistence=0.3, missing=0.04)
_memory = partial(simulate.ergemen_velasco, 8, 40, regressor_memory=1.0)


def _policy(seed=0):
    data = _regression(seed=seed)
    entity, time = (data.index.codes[level] for level in (0, 1))
    return data.assign(d=1.0 * (entity < 3) * (time >= 20 + entity))


#: Name: the design, the formula, and the options of ``fit``.
FAMILIES = {
    "pooled": (_regression, "y ~ x + lag(y)", {"cov_type": "driscoll-kraay"}),
    "fixed effects": (_regression, "y ~ x + lag(y) | fe(entity, time, trend)", {"cluster": "both"}),
    "bootstrap": (_regression, "y ~ x | fe(entity)", {"cov_type": "bootstrap", "replications": 9}),
    "mean group": (_regression, "y ~ x + lag(y) | mean_group()", {}),
    "cce": (_regression, "y ~ x + lag(y) | cce(lags=0)", {}),
    "mean group options": (
        _regression,
        "y ~ x + lag(y) | cce(averages=y, lags=0, sample=all) | mean_group(pool=x, robust=True)",
        {},
    ),
    "pooled mean group": (
        _regression,
        "y ~ x + lag(y) | pooled_mean_group()",
        {"replications": 19},
    ),
    "factors": (_regression, "y ~ x + lag(y) | fe(entity) | factors(auto, max_factors=2)", {}),
    "instruments": (_regression, "y ~ lag(y) + [x ~ lag(x) + lead(x)] | fe(entity, time)", {}),
    "cce instruments": (_regression, "y ~ [x ~ lag(x) + lead(x)] | cce() | mean_group()", {}),
    "defactored": (_regression, "y ~ x + lag(x) | factors(1, method=iv, lags=1)", {}),
    "quantile": (_regression, "y ~ x + lag(y) | fe(entity) | quantile(0.37)", {}),
    "cce quantiles": (_regression, "y ~ x | cce() | mean_group() | quantile(0.27, 0.63)", {}),
    "factor quantile": (_regression, "y ~ x + lag(y) | factors(1) | quantile(0.37)", {}),
    "nonstationary": (partial(simulate.trapani, 12, 60), "y ~ x | nonstationary()", {}),
    "memory": (_memory, "y ~ 1 | long_memory()", {}),
    "memory regression": (_memory, "y ~ x | long_memory()", {}),
    "memory system": (
        partial(simulate.ergemen_system, 5, 60),
        "y ~ x | long_memory(system=True)",
        {},
    ),
    "treatment": (_policy, "y ~ x | treatment(d) | fe(entity, time) | factors(1)", {}),
    "horizons": (_regression, "y ~ x | fe(entity, time) | horizons(2, lags=1)", {}),
    "portfolio": (
        partial(simulate.ergemen_taamouti, 8, 80),
        "ret ~ size + momentum | portfolio(risk_aversion=5)",
        {},
    ),
}
