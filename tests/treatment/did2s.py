"""Write did2s.json: pyfixest's two-stage effects on the castle data. It needs pyfixest."""

import json
from pathlib import Path

import numpy as np

import panelformula as pfm

if __name__ == "__main__":
    import pyfixest

    data = pfm.datasets.load("castle").assign(y=lambda frame: np.log(frame["homicide"]))
    cases = []
    for terms, rows, weights in [
        ("1", "year > 0", None),
        ("unemployment + poverty", "year > 0", None),
        ("unemployment + poverty", "(3 * state + year) % 10 > 0", None),
        ("unemployment + poverty", "(3 * state + year) % 10 > 0", "population"),
    ]:
        first = f"~ {terms.replace('1', '0')} | state + year"
        sample = data.query(rows).reset_index(drop=True)
        fit = pyfixest.did2s(sample, "y", first, "~ castle_law", "castle_law", "state", weights)
        cases.append({"terms": terms, "rows": rows, "weights": weights, "att": fit.coef().item()})
    stored = {"pyfixest": pyfixest.__version__, "cases": cases}
    Path(__file__).with_suffix(".json").write_text(json.dumps(stored, indent=1) + "\n")
