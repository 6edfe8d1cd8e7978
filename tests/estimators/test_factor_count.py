"""The default count of factors, where errors are not white."""

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.estimators.factor_whitening import edge_count
from panelformula.numerics.components import spectrum
from panelformula.simulate.draws import autoregress

AUTO = "y ~ x | fe(entity) | factors(auto{})"


def awkward_panel(count, seed):
    """Return a panel whose errors are persistent, unequal and heavy-tailed, with late entrants."""
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 2, (40, count)) @ rng.standard_normal((count, 40))
    errors = autoregress(rng.standard_t(3, (40, 60)), 0.7)[:, 20:] * rng.lognormal(0, 0.6, (40, 1))
    x = common / 2 + rng.standard_normal((40, 40))
    seen = np.arange(40) >= rng.integers(-25, 20, (40, 1))
    grids = {"y": x + common + errors, "x": x}
    return pd.DataFrame({name: pd.DataFrame(grid).stack() for name, grid in grids.items()})[
        seen.ravel()
    ]


@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_default_sees_through_awkward_errors(count):
    found = [pfm.panel(AUTO.format(""), awkward_panel(count, seed)).fit() for seed in range(6)]
    assert sum(results.n_factors == count for results in found) >= 5


def test_the_published_criteria_stay_by_name_and_in_the_table(cigar):
    formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi) | fe(entity, time) | factors(auto{})"
    default = pfm.panel(formula.format(""), cigar, "state", "year").fit()
    with pytest.warns(pfm.ConvergenceWarning, match="upper limit"):
        published = pfm.panel(formula.format(", criterion=ic1"), cigar, "state", "year").fit()
    assert (default.n_factors, published.n_factors) == (2, 8)
    table = default.factor_criteria
    assert table.pop("whitened").idxmin() == 2
    pd.testing.assert_frame_equal(table, published.factor_criteria)


def test_a_limit_is_an_answer_only_if_no_further_factor_is_found(recwarn):
    data = pfm.simulate.factor_panel(n_factors=3)
    assert pfm.panel(AUTO.format(", max_factors=3"), data).fit().n_factors == 3
    assert not recwarn.list
    with pytest.warns(pfm.ConvergenceWarning, match="no estimate of their number"):
        pfm.panel(AUTO.format(", max_factors=2"), data).fit()


@pytest.mark.parametrize("effects", ["", "| fe(entity, time)"])
def test_many_weak_factors_do_not_end_at_the_limit(produc, effects):
    formula = f"log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp {effects} | factors(auto)"
    results = pfm.panel(formula, produc, "state", "year").fit()
    assert 0 < results.n_factors < results.factor_criteria.index[-1]
    assert "more than the upper limit" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("count", [0, 2, 4])
def test_the_edge_rule_counts_planted_factors(count):
    rng = np.random.default_rng(count)
    values = rng.standard_normal((100, count)) @ rng.standard_normal((count, 80))
    eigenvalues = spectrum(values + rng.standard_normal(values.shape))
    assert edge_count(eigenvalues, 8) == count
    assert edge_count(eigenvalues[:12], 8) is None
