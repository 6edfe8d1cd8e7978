"""Fits to the shipped panels, taken as the truth for simulations."""

import functools
import warnings

import panelformula as pfm
from panelformula.calibration.refit import on_panel, process_of
from panelformula.numerics.parallel import parallel_map

#: Each panel's entity, time, static terms and dynamic terms.
PANELS = {
    "cigar": (
        "state",
        "year",
        "log(sales) ~ log(price / cpi) + log(ndi / cpi)",
        "log(sales) ~ lag(log(sales)) + log(price / cpi)",
    ),
    "produc": (
        "state",
        "year",
        "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp",
        "log(gsp) ~ lag(log(gsp)) + log(emp)",
    ),
    "parity": ("country", "time", "ls ~ ld", "ls ~ lag(ls) + ld"),
    "pwt": (
        "isocode",
        "year",
        "diff(log(rgdpna)) ~ lag(csh_i) + diff(log(pop))",
        "diff(log(rgdpna)) ~ lag(diff(log(rgdpna))) + lag(csh_i)",
    ),
}


@functools.cache
def model(name: str, clauses: str, dynamic: bool = False):
    """Return the model with these clauses on the real panel."""
    entity, time, *terms = PANELS[name]
    formula = " | ".join(filter(None, [terms[dynamic], clauses]))
    return pfm.panel(formula, pfm.datasets.load(name), entity, time)


@functools.cache
def real_fit(name: str, clauses: str, dynamic: bool = False):
    """Return that model's default fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelWarning)
        return model(name, clauses, dynamic).fit()


@functools.cache
def process(name: str, clauses: str, dynamic: bool = False, errors=None, common_slopes=False):
    """Return the process that takes the real fit as the truth; see `pfm.simulate.like`."""
    return process_of(real_fit(name, clauses, dynamic), errors, common_slopes)


def with_method(name: str, clauses: str) -> str:
    """Name the robust fit on pwt, the default there, to save trying least squares in each draw."""
    return (
        clauses.replace("factors(2)", 'factors(2, method="robust")') if name == "pwt" else clauses
    )


def fit(name: str, clauses: str, panel, **options):
    """Fit these clauses to a panel drawn from any process of the same data set."""
    return on_panel(model(name, clauses, panel.is_dynamic), panel).fit(**options)


def replicate(truth, statistic, replications: int, n_jobs: int = 1, seed: int = 0):
    """Return ``statistic(panel)`` on each draw, as records with a value, an error and warnings."""
    return parallel_map(
        lambda rng: statistic(truth.draw(rng)), replications, seed=seed, n_jobs=n_jobs
    )
