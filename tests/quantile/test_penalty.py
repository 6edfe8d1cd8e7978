import numpy as np
import pytest
from quantile_checks import small_panel

import panelformula as pfm
from panelformula.quantile.penalty import solve_penalised
from panelformula.quantile.program import solve_jointly
from panelformula.quantile.solver import check_loss


@pytest.mark.parametrize(
    ("clauses", "quantiles", "penalty", "weights"),
    [
        ("fe(entity)", (0.5,), 1, None),
        ("fe(entity)", (0.02, 0.5, 0.9), 1e-6, "w"),
        ("fe(entity)", (0.4,), 1e9, "w"),
        ("fe(entity, time)", (0.3, 0.6), 0.7, "w"),
        ("fe(entity, region^time)", (0.3, 0.6), 2, None),
        ("fe(entity) | factors(1)", (0.3, 0.6), 0.2, None),
        ("cce()", (0.7,), 0.1, "w"),
    ],
)
@pytest.mark.parametrize("ties", [False, True])
def test_extra_cells_give_the_loss_of_cvxpy(clauses, quantiles, penalty, weights, ties):
    data = small_panel(n_periods=16)
    data = data.round() if ties else data
    data["w"] = np.random.default_rng(0).lognormal(size=len(data))
    data["region"] = data.index.get_level_values(0) % 2
    formula = f"y ~ x1 + x2 | {clauses} | quantile({quantiles}, penalty={penalty})"
    model = pfm.panel(formula, data, weights=weights)
    problems = model._family._problems(model._take_first_step(500)[0])
    starts, designs = [p.start for p in problems], [p.design for p in problems]
    mask, cells = problems[0].panel.mask, problems[0].panel.cell_weights

    def cost(solutions, effects):
        losses = [check_loss(s.resid * cells, t) for s, t in zip(solutions, quantiles, strict=True)]
        return np.mean(losses) + penalty * np.abs(effects) @ cells.mean(axis=1, where=mask)

    ours = solve_penalised(starts, designs, quantiles, penalty, 500)
    # At the largest penalty the effects are zero, and cvxpy's rounding of them would count.
    solutions, effects = solve_jointly(
        starts, designs, quantiles, mask, min(penalty, 99), False, 500
    )
    assert all(solution.converged for solution in ours[0])
    assert cost(*ours) == pytest.approx(cost(solutions, effects * (penalty < 99)), rel=1e-7)
