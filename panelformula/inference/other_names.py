"""What statsmodels, fixest and linearmodels call the covariances."""

from __future__ import annotations

from panelformula.errors import PanelError

_SAME = {
    "unadjusted": ("nonrobust", "iid", "homoskedastic", "conventional"),
    "robust": ("hc0", "hc1", "hetero", "heteroskedastic"),
    "clustered": ("cluster", "crv1"),
    "driscoll-kraay": ("hac", "hac-groupsum", "nw-groupsum", "kernel", "dk", "driscoll_kraay"),
}
_NEAREST = {
    ("hc2", "hc3"): 'Use "robust", which is HC1, or "jackknife", which corrects for leverage.',
    ("crv3", "cr2", "cr3"): 'The nearest is cov_type="jackknife", with cluster=.',
    ("hac-panel", "nw-panel", "nw", "newey-west"): (
        'Use "clustered" for any serial correlation within units, or "driscoll-kraay".'
    ),
    ("twoway",): 'Write fit(cluster="both").',
}


def our_covariance(name: str, small_sample: bool) -> tuple[str, bool]:
    """Return our ``cov_type`` and ``small_sample`` for another package's name; ours pass as is."""
    key = name.lower() if isinstance(name, str) else ""
    for names, advice in _NEAREST.items():
        if key in names:
            raise PanelError(f"There is no cov_type {name!r} here. {advice}")
    if key == "hc1" and small_sample is False:
        raise PanelError('"HC1" has a small-sample factor; without it, write cov_type="HC0".')
    ours = next((own for own, theirs in _SAME.items() if key in theirs), name)
    return ours, False if key == "hc0" else small_sample
