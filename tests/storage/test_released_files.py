"""What earlier releases stored opens whole, reads the same, and its methods still run."""

import gzip
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored.check import check, items

import panelformula as pfm
from panelformula import old_paths

STORED = Path(__file__).parents[1] / "stored"


FORMAT_1 = items(STORED / "format-1-specimens.pickle.xz")
LATER = {
    f"{path.name.removesuffix('.pickle.xz')}: {name}": (item, name not in FORMAT_1)
    for path in sorted(STORED.glob("format-[2-9]-specimens*.pickle.xz"))
    for name, item in items(path).items()
}


@pytest.mark.parametrize("name", FORMAT_1)
def test_format_1_opens_with_plain_pickle(name):
    check(FORMAT_1[name])


@pytest.mark.parametrize("name", LATER)
def test_later_formats_open_as_pickles_and_as_saved_files(name):
    item, is_new = LATER[name]
    check(item, with_methods=is_new)


def test_format_1_estimators_give_the_corrections_that_they_gave():
    with gzip.open(STORED / "format-1.pickle.gz") as file:
        stored = pickle.load(file)
    for name, item in stored.items():
        results = item["results"]
        assert_allclose(results.params, item["params"], err_msg=name)
        assert_allclose(results.bse, item["bse"], err_msg=name)
        assert "Formula" in str(results.summary())
        if item["data"] is not None:
            assert_allclose(
                results.predict(item["data"]), item["predictions"], atol=1e-9, err_msg=name
            )
    for name, method in [("factors", "analytical"), ("factor quantile", "jackknife")]:
        corrected = stored[name]["results"].bias_corrected(method)
        assert_allclose(corrected.params, stored[f"{name}, corrected"]["params"], rtol=1e-4)


@pytest.mark.parametrize("name", ["error correction", "lists of lags"])
def test_format_1_keeps_the_timing_of_its_terms(name):
    old = pickle.loads(FORMAT_1[name]["pickle"])
    new = pfm.panel(old.model.formula, pickle.loads(FORMAT_1[name]["data"])).fit()
    assert np.isfinite(new.long_run().params).all()
    assert_allclose(old.long_run().params, new.long_run().params)


def test_every_old_path_resolves():
    for path, names in old_paths.OLD_PATHS.items():
        module = importlib.import_module(f"panelformula.{path}")
        assert all(callable(getattr(module, name)) for name in names.split())
        assert not hasattr(module, "no_such_name")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("panelformula.models.no_such_module")


def test_an_old_path_can_be_the_first_import():
    code = r"import pickle; pickle.loads(b'cpanelformula.models.quantile\nFactorQuantile\n.')"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=STORED.parents[1])
