"""Write pyfixest.json: ``python make_pyfixest.py`` in this folder, with pyfixest installed.

The panels are drawn here, so that the tests can draw the same ones without pyfixest.
"""

import itertools
import json

import numpy as np
import pandas as pd

#: Our effects, and pyfixest's formula for them.
EFFECTS = {
    "": "y ~ x + z",
    "fe(entity)": "y ~ x + z | state",
    "fe(entity, time)": "y ~ x + z | state + year",
    "fe(region)": "y ~ x + z | region",
    "state + region^year": "y ~ x + z | state + region^year",
    "fe(entity^season, time)": "y ~ x + z | state^season + year",
    "fe(entity, time, job)": "y ~ x + z | state + year + job",
}
#: Our arguments of ``fit``, and pyfixest's ``vcov``.
COVARIANCES = {
    "unadjusted": ({"cov_type": "unadjusted"}, "iid"),
    "robust": ({"cov_type": "robust"}, "hetero"),
    "state": ({"cluster": "state"}, {"CRV1": "state"}),
    "region": ({"cluster": "region"}, {"CRV1": "region"}),
    "job": ({"cluster": "job"}, {"CRV1": "job"}),
    "region and year": ({"cluster": ["region", "year"]}, {"CRV1": "region + year"}),
    "state and job": ({"cluster": ["state", "job"]}, {"CRV1": "state + job"}),
}


def draw(ragged, n_units=40, n_periods=16):
    """Return states in ten regions, with jobs that cut across both states and years."""
    rng = np.random.RandomState(19)  # its streams never change
    state, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    region, job = np.minimum(state % 12, 9), rng.randint(25, size=len(state))

    def variable():
        shared = rng.normal(size=(10, n_periods))[region, period] + rng.normal(size=25)[job]
        return shared + rng.normal(size=n_units)[state] + rng.normal(size=len(state))

    x, z = variable(), variable()
    size = np.exp(rng.normal(size=n_units)[state] + 0.3 * rng.normal(size=len(state)))
    data = pd.DataFrame({"state": state, "year": 1990 + period, "season": period % 4, "job": job})
    data = data.assign(region=[f"r{code}" for code in region], pop=1e5 * size, x=x, z=z)
    # Coefficients that vary by cluster keep the two-way covariances positive definite.
    coefs = rng.normal(size=(3, 10))[:, region] + rng.normal(size=(3, n_periods))[:, period]
    coefs += rng.normal(size=(3, 25))[:, job]
    data["y"] = x - z + variable() + coefs[0] + coefs[1] * x + coefs[2] * z
    return data[rng.uniform(size=len(data)) > 0.2].reset_index(drop=True) if ragged else data


def main():
    import pyfixest

    values = {}
    for ragged, weights, effects in itertools.product([False, True], [None, "pop"], EFFECTS):
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-12)
        fit = pyfixest.feols(EFFECTS[effects], draw(ragged), weights=weights, demeaner=demeaner)
        case = {"params": fit.coef().tolist(), "nobs": int(fit._N), "rsquared": fit._r2}
        for name, (_, vcov) in COVARIANCES.items():
            fit.vcov(vcov)
            case[name] = fit.se().tolist()
        values[f"{ragged}; {weights}; {effects}"] = case
    with open("pyfixest.json", "w") as file:
        lines = (f"{json.dumps(key)}: {json.dumps(case)}" for key, case in values.items())
        file.write(f'{{"version": "{pyfixest.__version__}",\n' + ",\n".join(lines) + "}\n")


if __name__ == "__main__":
    main()
