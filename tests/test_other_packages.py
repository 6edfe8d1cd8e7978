"""Other packages' habits work or get their translation, and the manual's recipes match them."""

import inspect
import warnings

import numpy as np
import pytest
from families import FAMILIES

import panelformula as pfm


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("nonrobust", {"cov_type": "unadjusted"}),
        ("iid", {"cov_type": "unadjusted"}),
        ("HC1", {"cov_type": "robust"}),
        ("HC0", {"cov_type": "robust", "small_sample": False}),
        ("HAC", {"cov_type": "driscoll-kraay"}),
        ("cluster", {"cov_type": "clustered"}),
    ],
)
def test_names_of_covariances(cigar, theirs, ours):
    model = pfm.panel("sales ~ price | state", cigar)
    assert str(model.fit(theirs)) == str(model.fit(**ours))


def test_names_of_covariances_that_are_not_here(cigar):
    model = pfm.panel("sales ~ price | quantile(0.37)", cigar)
    assert model.fit("HC1").cov_type == "robust"
    for options, message in [
        ({"cov_type": "nonrobust"}, "'unadjusted' is not valid"),
        ({"cov_type": "HC3"}, "jackknife"),
        ({"cov_type": "HC1", "small_sample": False}, "HC0"),
    ]:
        with pytest.raises(pfm.PanelError, match=message):
            model.fit(**options)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("L.price + F2.cpi", "lag(price) + lead(cpi, 2)"),
        ("L(1/3).price", "lag(price, [1, 2, 3])"),
        ("LD.price + D2.cpi + S4.ndi", "lag(diff(price)) + diff(diff(cpi)) + diff(ndi, 4)"),
        ("l.d.price + L.(cpi ndi)", "lag(diff(price)) + lag(cpi) + lag(ndi)"),
        ("i.g##c.price", "C(g) * price"),
        ("ib1.g + c.price#c.cpi", "C(g, Treatment(1)) + price:cpi"),
        ("l(price, 1) + f(cpi, 1) + d(ndi)", "lag(price, 1) + lead(cpi, 1) + diff(ndi)"),
        ("l(log(price), 0:2)", "lag(log(price), [0, 1, 2])"),
        ("lag(price, 1:2)", "lag(price, [1, 2])"),
        ("lag(price, c(1, 4)) + lag(cpi, -1)", "lag(price, [1, 4]) + lead(cpi, 1)"),
        ("factor(g) + ln(Q('price'))", "C(g) + log(Q('price'))"),
        ("poly(price, 2, raw=TRUE)", "(price + I(price**2))"),
        ("as.factor(g) | state", "C(g) | state"),
        ("i(g, ref=1) + i(g, price)", "C(g, Treatment(1)) + C(g):price"),
    ],
)
def test_notations_get_a_formula_that_works(cigar, theirs, ours):
    data = cigar.assign(g=cigar["year"] % 3)
    i, L = 3, [1, 2]  # noqa: F841  (a program may well have such names)
    with pytest.raises(pfm.FormulaError) as caught:
        pfm.panel(f"sales ~ {theirs}", data, "state", "year")
    assert str(caught.value).splitlines()[0].endswith(f"write: sales ~ {ours}")
    assert pfm.panel(f"sales ~ {ours}", data, "state", "year").fit().nobs > 1000


def test_the_users_own_function_is_not_translated(cigar):
    def f(x):
        return x**2

    with pytest.raises(pfm.FormulaError, match="Did you mean 'cpi'"):
        pfm.panel("sales ~ f(price) + cpii", cigar)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"vcov": "iid"}, 'fit("unadjusted")'),
        ({"vcov": {"CRV1": "state + year"}}, 'fit(cluster=["state", "year"])'),
        ({"cov_kwds": {"maxlags": 3}}, 'fit("driscoll-kraay", bandwidth=3)'),
        ({"cluster_entity": True}, 'fit(cluster="entity")'),
        ({"debiased": False}, "small_sample="),
        ({"weights": "pop"}, "pfm.panel()"),
        ({"clustr": "state"}, "Did you mean 'cluster'?"),
    ],
)
def test_keywords_get_their_translation(cigar, options, advice):
    with pytest.raises(pfm.PanelError, match=r"^fit\(\) has no argument") as caught:
        pfm.panel("sales ~ price", cigar).fit(**options)
    assert advice in str(caught.value)
    assert isinstance(caught.value, TypeError)


def test_keywords_of_panel(cigar):
    with pytest.raises(
        pfm.PanelError, match=r"panel\(\) has no argument 'cluster'. Pass it to fit"
    ):
        pfm.panel("sales ~ price", cigar, cluster="state")


@pytest.mark.parametrize("family", FAMILIES)
def test_every_wrong_keyword_is_explained(family):
    draw, formula, options = FAMILIES[family]
    data = draw()
    with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
        model = pfm.panel(formula, data)
        results = model.fit(**options)
    calls = {type(model).__name__: lambda **wrong: type(model)(data.iloc[:, 0], **wrong)}
    for owner in (model, results):
        for name, _ in inspect.getmembers(type(owner), inspect.isfunction):
            calls |= {} if name.startswith("_") else {name: getattr(owner, name)}
    for name, call in calls.items():
        with pytest.raises(pfm.PanelError, match=rf"(?=.*\b{name}\(\)).*nosuch"):
            call(nosuch=1)


def test_a_type_error_from_within_passes_unchanged(cigar):
    results = pfm.panel("sales ~ price", cigar).fit()
    with pytest.raises(TypeError, match="not callable") as caught:
        pfm.compare(results, tests={"mine": 3})
    assert not isinstance(caught.value, pfm.PanelError)


#: The manual's rows for linearmodels: its arguments of ``fit``, and ours.
_PLAIN = {"debiased": False, "auto_df": False, "count_effects": False}
LINEARMODELS = [
    ({}, {"cov_type": "unadjusted"}),
    ({"cov_type": "robust"}, {"cov_type": "robust"}),
    (
        {"cov_type": "clustered", "cluster_entity": True, **_PLAIN},
        {"cluster": "entity", "small_sample": False},
    ),
    (
        {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True, **_PLAIN},
        {"cluster": "both", "small_sample": False},
    ),
    (
        {"cov_type": "kernel", "bandwidth": 3, **_PLAIN},
        {"cov_type": "driscoll-kraay", "bandwidth": 3, "small_sample": False},
    ),
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", ["", "+ EntityEffects", "+ EntityEffects + TimeEffects"])
def test_the_errors_of_linearmodels(cigar_gaps, effects, weighted):
    linearmodels = pytest.importorskip("linearmodels")
    data = cigar_gaps.dropna().set_index(["state", "year"]).sort_index()
    formula, weights = f"sales ~ 1 + price + ndi {effects}", data["pop"] if weighted else None
    theirs = linearmodels.PanelOLS.from_formula(formula, data, weights=weights)
    ours, slopes = pfm.panel(formula, data, weights=weights), ["price", "ndi"]
    for their_options, options in LINEARMODELS:
        expected, results = theirs.fit(**their_options).std_errors[slopes], ours.fit(**options)
        np.testing.assert_allclose(results.bse[slopes], expected, rtol=1e-6, err_msg=str(options))
        if _PLAIN.keys() <= their_options.keys():
            defaults = {key: value for key, value in their_options.items() if key not in _PLAIN}
            is_nested = effects == "+ EntityEffects" and options.get("cluster") == "entity"
            df = results.nobs - len(slopes) - 1 if is_nested else results.df_resid
            scaled = results.bse[slopes] * np.sqrt(results.nobs / df)
            expected = theirs.fit(**defaults).std_errors[slopes]
            np.testing.assert_allclose(scaled, expected, rtol=1e-6, err_msg=str(defaults))
