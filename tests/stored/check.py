"""Check a file that make.py wrote, perhaps in another environment: ``python check.py FILE``."""

import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

from numpy.testing import assert_allclose

import panelformula as pfm

sys.path.insert(0, str(Path(__file__).parents[1]))
from stored.specimens import read


def items(path):
    with lzma.open(path) as file:
        return pickle.load(file)


def check(item, *, with_methods=True):
    """Open a specimen in each of its stored forms, and compare it with what was read from it."""
    forms = [pickle.loads(item["pickle"])]
    if item.get("saved"):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "specimen.pfm")).write_bytes(item["saved"])
            forms.append(pfm.load(path))
    data = pickle.loads(item["data"])
    for specimen in forms:
        for name, expected in item["values"].items():
            _compare(read(specimen, data, name), expected, name)
    for method in item["methods"] if with_methods else ():
        getattr(specimen, method)()
    assert repr(pickle.loads(pickle.dumps(specimen))) == repr(specimen)


def _compare(value, expected, name):
    if isinstance(expected, tuple):
        assert value[:2] == expected[:2], f"The labels of {name} are {value[:2]}."
        assert_allclose(value[2], expected[2], rtol=1e-7, atol=1e-9, err_msg=name)
    elif isinstance(expected, float):
        assert_allclose(value, expected, rtol=1e-7, err_msg=name)
    elif name != "title":  # a model's title is prose
        assert value == expected, f"{name} was {expected!r}, and is now {value!r}."


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelWarning)
    stored = items(sys.argv[1])
    for name, item in stored.items():
        try:
            check(item)
        except Exception as error:
            error.add_note(f"The specimen is {name!r}.")
            raise
    print(f"{len(stored)} specimens open, read the same, and their methods run.")
