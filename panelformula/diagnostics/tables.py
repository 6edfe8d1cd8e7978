"""The tables of null quantiles and moments that ship beside this file.

| File | Holds |
|---|---|
| cips_quantiles | Simulated by benchmarks/cips_table.py |
| ips_moments | Im, Pesaran and Shin's (2003) mean and variance of a t ratio, as in R's plm 2.6.2 |
| llc_moments | Levin, Lin and Chu's (2002) adjustments, as in plm 2.6.2 |
| westerlund_moments | The limit moments of Westerlund's (2007) tests, as in Stata's xtwest 1.5 |
"""

from __future__ import annotations

import functools
from importlib import resources

import pandas as pd


@functools.cache
def read_table(name: str, n_keys: int) -> pd.DataFrame:
    """Return a table, indexed by its first ``n_keys`` columns. It is shared; never change it."""
    with (resources.files(__package__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=list(range(n_keys)))
