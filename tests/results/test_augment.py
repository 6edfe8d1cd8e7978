import numpy as np
import pandas as pd
import pytest

import panelformula as pfm


@pytest.mark.parametrize("layout", ["shuffled", "repeated index", "indexed", "text periods"])
def test_rows_keep_their_order_and_index(cigar_gaps, layout):
    data, keys = cigar_gaps.sample(frac=1, random_state=0), ("state", "year")
    if layout == "repeated index":
        data.index = data.index % 7
    elif layout == "indexed":
        data = data.set_index(["year", "state"])
    elif layout == "text periods":
        data["year"] = [f"{1900 + year // 4}Q{year % 4 + 1}" for year in data["year"]]
    results, before = pfm.panel("sales ~ lag(price) | state", data, *keys).fit(), data.copy()
    augmented = results.augment(data)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(augmented.drop(columns=["fittedvalues", "resid"]), data)
    used = augmented[augmented["resid"].notna()]
    assert len(used) == results.nobs < len(data)
    np.testing.assert_allclose(used["fittedvalues"] + used["resid"], used["sales"])
    np.testing.assert_array_equal(np.sort(used["resid"]), np.sort(results.resid))


def test_other_rows_and_several_quantiles(cigar):
    sample = cigar[(cigar["state"] > 10) & (cigar["year"] > cigar["year"].min() + 2)]
    results = pfm.panel("sales ~ price | quantile(0.27, 0.63)", sample, "state", "year").fit()
    augmented = results.augment(cigar).dropna(subset="resid[0.27]")
    assert augmented.index.equals(sample.index)
    np.testing.assert_allclose(augmented["fittedvalues[0.63]"], results.predict(sample)[0.63])
