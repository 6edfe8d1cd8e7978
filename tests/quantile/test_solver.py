import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from panelformula.numerics.projection import project
from panelformula.quantile import preprocessing
from panelformula.quantile.approximation import Approximation
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.interior_point import EXACT, interior_point
from panelformula.quantile.solver import check_loss, solve_quantile

ERRORS = {
    "normal": lambda rng, x: rng.standard_normal(x.shape),
    "cauchy": lambda rng, x: rng.standard_cauchy(x.shape),
    "unequal": lambda rng, x: rng.standard_t(3, x.shape) * rng.lognormal(size=(len(x), 1)),
    "spreading": lambda rng, x: rng.standard_normal(x.shape) * np.exp(x / 2),
    "tied": lambda rng, x: rng.poisson(1, x.shape) * 1.0,
}


def problem(errors="normal", n_own=1, n_slopes=2, ragged=False, weighted=False, seed=0, n_units=40):
    """Return least-squares residuals, and an orthonormal design with 200 periods."""
    rng, shape = np.random.default_rng(seed), (n_units, 200)
    series = np.column_stack([np.ones(shape[1]), rng.standard_normal((shape[1], 2))])
    series = np.linalg.qr(series)[0][:, :n_own]
    first = rng.integers(0, shape[1] - 4, (n_units, 1)) * (rng.random((n_units, 1)) < ragged / 2)
    mask, x = np.arange(shape[1]) >= first, rng.standard_normal((2, *shape))
    y, *x = project([ERRORS[errors](rng, x[0]), *x], mask, series).resid
    x = np.linalg.qr(np.reshape(x, (2, -1)).T)[0].T.reshape(2, *shape)[:n_slopes] * mask
    weights = np.where(mask, rng.lognormal(size=shape), 1) if weighted else None
    design = BlockDesign(x, series.T, np.empty((n_units, 0)), mask if ragged else None, weights)
    return y - np.tensordot(np.tensordot(x, y), x, 1), design


def assert_optimal(start, design, tau, resid, signs):
    """Check the first-order conditions, which prove a minimum without another solver."""
    seen = np.ones(start.shape, dtype=bool) if design.mask is None else design.mask
    moved, *x = project([start - resid, *design.x], seen, design.own.T).resid
    x = np.reshape(x, (len(x), start.size)).T
    left = moved.ravel() - x @ np.linalg.lstsq(x, moved.ravel())[0]
    assert_allclose(left, 0, atol=1e-5)
    assert not resid[~seen].any() and not signs[~seen].any()
    assert (signs >= tau - 1 - 1e-9).all() and (signs <= tau + 1e-9).all()
    duals = design.weighted(signs)
    assert_allclose(duals @ design.own.T, 0, atol=1e-5)
    assert_allclose(np.tensordot(design.x, duals), 0, atol=1e-5)
    assert np.vdot(duals, resid) == pytest.approx(check_loss(design.weighted(resid), tau), rel=1e-8)


@pytest.fixture(autouse=True, scope="module")
def _reduce_small_panels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preprocessing, "_FEWEST_CELLS", 0)
        patch.setattr(preprocessing, "_FEWEST_KEPT", 0)
        yield


@given(
    errors=st.sampled_from(list(ERRORS)),
    sizes=st.sampled_from([(0, 2), (1, 0), (1, 2), (3, 0), (3, 1)]),
    ragged=st.booleans(),
    weighted=st.booleans(),
    tau=st.floats(0.005, 0.995),
    seed=st.integers(0, 10**6),
)
def test_solution_meets_the_first_order_conditions(errors, sizes, ragged, weighted, tau, seed):
    start, design = problem(errors, *sizes, ragged, weighted, seed)
    assert preprocessing.is_worth_reducing(design)
    solution = solve_quantile(start, design, tau, 200)
    assert solution.converged
    assert_optimal(start, design, tau, solution.resid, solution.signs)


@pytest.mark.parametrize("errors", ["normal", "cauchy", "unequal", "spreading"])
@pytest.mark.parametrize(("n_own", "tau"), [(0, 0.5), (1, 0.5), (1, 0.1), (3, 0.7)])
def test_continuous_responses_need_no_full_solve(errors, n_own, tau):
    start, design = problem(errors, n_own, ragged=n_own == 3, weighted=tau == 0.1)
    found = preprocessing.solve_reduced(start, design, tau, 200, EXACT)
    assert found is not None
    assert_optimal(start, design, tau, *found)


@pytest.mark.parametrize("n_own", [0, 1, 3])
def test_wrong_signs_are_found_and_mended(n_own, monkeypatch):
    verdicts, expand = [], preprocessing._Reduction.expand

    def watched(*arguments):
        signs, wrong = expand(*arguments)
        verdicts.append(wrong.any())
        return signs, wrong

    monkeypatch.setattr(preprocessing._Reduction, "expand", watched)
    start, design = problem(n_own=n_own)

    def poor(resid, pieces, *_):
        resid = resid + (6 * pieces.x[0] if n_own == 0 else 0)
        return Approximation(resid, np.zeros(len(resid), bool), np.ones((len(resid), 1)))

    monkeypatch.setattr(preprocessing, "approximate", poor)
    solution = solve_quantile(start, design, 0.48, 200)
    # Units are mended one by one; a pooled regression has none, and is solved in full.
    assert verdicts[0] and verdicts[-1] == (n_own == 0)
    assert_optimal(start, design, 0.48, solution.resid, solution.signs)


def test_ties_at_the_quantile_go_to_the_full_solve():
    start, design = problem("tied")
    assert preprocessing.solve_reduced(start, design, 0.5, 200, EXACT) is None


def test_an_open_choice_stays_near_that_of_the_full_solve():
    start, design = problem(n_units=100)
    full = np.sort(interior_point(start, design, np.array([[0.5]]), 200, EXACT)[0][0])
    reduced = np.sort(preprocessing.solve_reduced(start, design, 0.5, 200, EXACT)[0])
    # Any effect between a unit's two middle residuals is a median.
    gaps = full[:, 100] - full[:, 99]
    assert (np.abs(reduced - full).max(axis=1) <= 0.25 * gaps + 1e-7).all()
