"""A user's function is stored as it was at the fit, and foreign bytecode is never run."""

import dataclasses
import gzip
import importlib
import inspect
import pickle
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.storage import bytecode

STORED = Path(__file__).parents[1] / "stored"
DATA = pfm.simulate.factor_panel(6, 9)
FIT = "results = pfm.panel('y ~ big(x) | fe(entity)', data).fit()"

DEFINITIONS = {
    "function": "def big(x): return 1.0 * (x > cut)",
    "helper": "def above(x): return x > cut\ndef big(x): return 1.0 * above(x)",
    "object": "class Big:\n def __call__(self, x): return 1.0 * (x > cut)\nbig = Big()",
    "partial": "import functools\nbig = functools.partial(lambda k, x: k * (x > cut), 2.0)",
}


def script(text, **names):
    """Run a script, and return its globals."""
    names |= {"__name__": "a_script", "pfm": pfm, "data": DATA}
    exec(text, names)
    return names


def assert_predicts(results):
    assert_allclose(results.predict(DATA), results.fittedvalues)


@pytest.mark.parametrize("kind", DEFINITIONS)
def test_later_globals_change_no_prediction(kind, tmp_path):
    names = script(f"cut = 0.5\n{DEFINITIONS[kind]}\n{FIT}\ncut = 99")
    assert_predicts(names["results"])
    names["results"].save(tmp_path / "fit.pfm")
    assert_predicts(pfm.load(tmp_path / "fit.pfm"))
    assert not names["big"](DATA["x"]).any(), "The user's own function must follow its globals."


def test_an_array_changed_in_place_changes_no_prediction():
    text = f"def big(x): return 1.0 * (x > cuts[0])\n{FIT}\ncuts[0] = 99"
    assert_predicts(script(text, cuts=np.array([0.5]))["results"])


def test_the_fit_calls_the_users_own_function():
    text = f"def big(x):\n calls.append(1)\n return x * x\n{FIT}"
    assert script(text, calls=[])["calls"]


def test_only_the_globals_that_a_function_reads_are_stored():
    private = pd.DataFrame({"salary": np.arange(100_000.0)})
    names = script(f"cut = 0.5\n{DEFINITIONS['helper']}\n{FIT}", private=private)
    pickled = pickle.dumps(names["results"])
    assert len(pickled) < 30_000
    assert b"salary" not in pickled


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(f"cut = 0.5\n{DEFINITIONS['helper']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("mine")
    sys.modules.pop("mine", None)


def test_a_function_from_a_module_is_kept_as_it_was(mine, monkeypatch):
    results = script(FIT, big=mine.big)["results"]
    mine.cut = 99
    assert_predicts(results)
    monkeypatch.setitem(sys.modules, "mine", None)
    assert_predicts(pickle.loads(pickle.dumps(results)))


def test_another_python_imports_a_function_from_its_module(mine, monkeypatch):
    pickled = pickle.dumps(script(FIT, big=mine.big)["results"])
    monkeypatch.setattr(bytecode, "THIS_PYTHON", "cpython-399")
    assert_predicts(pickle.loads(pickled))


def test_estimates_open_without_the_users_module(mine, monkeypatch):
    results = script(FIT.replace("big", "mine.big"), mine=mine)["results"]
    monkeypatch.setitem(sys.modules, "mine", None)
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(pfm.PanelError, match=r"'mine' in the formula.*ModuleNotFoundError"):
        loaded.predict(DATA)


def test_a_function_that_cannot_be_pickled_serves_until_it_is_stored():
    results = script(f"def big(x):\n with lock: return x * x\n{FIT}", lock=threading.Lock())[
        "results"
    ]
    assert_predicts(results)
    with pytest.warns(pfm.PanelWarning, match="'big' in the formula is left out"):
        loaded = pickle.loads(pickle.dumps(results))
    assert loaded.params.equals(results.params)
    with pytest.raises(pfm.PanelError, match=r"could not be stored.*lock"):
        loaded.predict(DATA)


def test_another_python_asks_for_the_function(tmp_path, monkeypatch):
    text = "big = lambda x, k: x**k\npower = 2\n" + FIT.replace("(x)", "(x, power)")
    names = script(text)
    names["results"].save(path := tmp_path / "fit.pfm")
    monkeypatch.setattr(bytecode, "THIS_PYTHON", "cpython-399")
    loaded = pfm.load(path)
    assert str(loaded.test_cross_dependence()) == str(names["results"].test_cross_dependence())
    with pytest.raises(pfm.PanelError, match=r"compiled by Python 3\.\d+.*functions=\{'big'"):
        loaded.predict(DATA)
    assert_predicts(pfm.load(path, functions={"big": names["big"]}))
    with pytest.raises(pfm.PanelError, match="takes no 'bug'"):
        pfm.load(path, functions={"bug": names["big"]})


def test_loading_runs_nothing_of_the_users(tmp_path, capsys):
    class Loud:
        def __call__(self, x):
            return x * x

        def __reduce__(self):
            return print, ("unpickled",)

    script(FIT, big=Loud())["results"].save(tmp_path / "fit.pfm")
    assert str(pfm.load(tmp_path / "fit.pfm").summary())
    assert not capsys.readouterr().out


def kinked(x):
    return np.where(x > 0.25, x.abs() ** 0.5, 3 * x)


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_format_1_with_the_bytecode_of_each_python(python, tmp_path):
    with gzip.open(STORED / f"format-1-functions-{python}.pickle.gz") as file:
        results = pickle.load(file)
    assert "kinked(x)" in str(results.summary())
    if python != "{}.{}".format(*sys.version_info):
        with pytest.raises(pfm.PanelError, match="another version of Python"):
            results.predict(DATA)
        results.save(tmp_path / "fit.pfm")
        functions = {"kinked": kinked, "squared": lambda x: x * x / 3}
        results = pfm.load(tmp_path / "fit.pfm", functions=functions)
    assert_predicts(results)


def code_objects(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


def test_native_bytecode_is_recognised():
    for module in (inspect, pickle, threading, dataclasses):
        compiled = compile(inspect.getsource(module), module.__name__, "exec")
        assert all(bytecode.is_native(code.co_code) for code in code_objects(compiled))
