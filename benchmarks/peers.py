"""Time other packages on the benchmark panels; each function returns seconds and the answer."""

import importlib.util
import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from panels import SLOPES, TERMS


def best_time(call, budget=3.0):
    """Return the least time of warm runs (at least two, for about ``budget`` s) and the answer."""
    answer, times = call(), []
    while len(times) < 2 or (sum(times) < budget and len(times) < 200):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times), np.asarray(answer, dtype=float)


def in_r(data, setup, call, runs=3):
    """Time an R expression on the data, after ``setup`` and one untimed run."""
    script = f"""
        suppressMessages({{library(plm); library(quantreg); library(Matrix)}})
        d <- read.csv(commandArgs(TRUE)[1]); {setup}
        run <- function() {{ {call} }}
        answer <- run()
        seconds <- min(replicate({runs}, system.time(run())[["elapsed"]]))
        cat("[", paste(sprintf("%.15g", c(seconds, answer)), collapse = ","), "]")
    """
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "job.R").write_text(script)
        output = subprocess.check_output(["Rscript", "job.R", "data.csv"], cwd=folder, text=True)
    seconds, *answer = json.loads(output)
    return seconds, np.array(answer)


def is_installed(peer):
    if peer in ("plm", "quantreg"):
        probe = ["Rscript", "-e", "library(plm); library(quantreg)"]
        return (
            shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0
        )
    return importlib.util.find_spec(peer) is not None


def with_pyfixest(data, lsmr=False):
    import pyfixest

    options = {"demeaner": pyfixest.LsmrDemeaner()} if lsmr else {}

    def call():
        factors = pyfixest.ssc(k_adj=False, G_adj=False)
        formula = f"{TERMS} | unit + period"
        model = pyfixest.feols(formula, data, vcov={"CRV1": "unit"}, ssc=factors, **options)
        return np.concatenate([model.coef(), model.se()])

    return best_time(call)


def with_linearmodels(data):
    from linearmodels import PanelOLS

    def call():
        indexed = data.set_index(["unit", "period"])
        model = PanelOLS.from_formula(f"{TERMS} + EntityEffects + TimeEffects", indexed)
        plain = {"debiased": False, "auto_df": False, "count_effects": False}
        results = model.fit(cov_type="clustered", cluster_entity=True, **plain)
        return np.concatenate([results.params, results.std_errors])

    return best_time(call)


def with_statsmodels(data):
    import statsmodels.formula.api as smf

    return best_time(lambda: smf.quantreg(f"{TERMS} + C(unit)", data).fit(0.5).params[SLOPES])


def with_sparse_solver(data, columns):
    """Time quantreg's solver alone, on a design with unit coefficients on ``columns``."""
    setup = f"""
        units <- sparse.model.matrix(~ factor(unit) - 1, d)
        blocks <- lapply(list({columns}), function(f) units * f)
        slopes <- Matrix(as.matrix(d[c("x1", "x2", "x3")]), sparse = TRUE)
        x <- do.call(cbind, c(list(slopes), blocks))
        x <- as(x, "RsparseMatrix")
        x <- new("matrix.csr", ra = x@x, ja = x@j + 1L, ia = x@p + 1L, dimension = x@Dim)
    """
    return in_r(data, setup, "rq.fit.sfn(x, d$y, 0.5, control = list(tmpmax = 1e6))$coef[1:3]")


def with_alternation(data):
    """Bai's (2009) iteration from least squares: a full SVD, then slopes given the factors."""
    n = data.unit.nunique()
    y, x = data.y.to_numpy().reshape(n, -1), data[SLOPES].to_numpy().T.reshape(3, n, -1).copy()

    def call():
        slopes = np.linalg.lstsq(x.reshape(3, -1).T, y.ravel())[0]
        while True:
            factors = np.linalg.svd(y - np.tensordot(slopes, x, 1), full_matrices=False)[2][:2]
            net = (x - x @ factors.T @ factors).reshape(3, -1)
            previous, slopes = slopes, np.linalg.solve(net @ net.T, net @ y.ravel())
            if np.abs(slopes - previous).max() < 1e-9:
                return slopes

    return best_time(call)


def with_pyelw(frame):
    from pyelw import LW

    columns = frame.to_numpy().T.copy()
    return best_time(lambda: [LW().fit(column, m=56).d_hat_ for column in columns])
