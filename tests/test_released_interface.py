"""Every public name of a release still exists, and every call to it still binds."""

import json
import pickle
from pathlib import Path

import pytest
from stored.interface import MODULES, describe

from panelformula.__main__ import _parser
from panelformula.storage.names import find

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface-0.1.0.json").read_text())
CURRENT = describe(map(find, RELEASED["members"]))


def split(signature):
    """Return the positional and the keyword-only parameters, and whether others are accepted."""
    parts = [part for part in signature.split(", ") if part not in ("", "/")]
    star = next((place for place, part in enumerate(parts) if part[0] == "*"), len(parts))
    keywords = [part for part in parts[star:] if part[0] != "*"]
    return parts[:star], keywords, any(part.startswith("**") for part in parts)


def breaks(old, new):
    """Return the parameters for which a call that bound to ``old`` may not bind to ``new``."""
    (old_places, old_keywords, was_open), (places, keywords, is_open) = split(old), split(new)
    bare = [part.rstrip("=") for part in places + keywords]
    # A place that has lost its name still binds both calls, if that name is now a keyword.
    n_nameless = new.split(", ").index("/") if "/" in new.split(", ") else 0
    moved = [
        part
        for n, part in enumerate(old_places)
        if bare[: len(places)][n : n + 1] != [part.rstrip("=")]
        and not (n < n_nameless and part in keywords)
    ]
    lost = [part for part in old_keywords if part.rstrip("=") not in bare and not is_open]
    required = [p for p in places + keywords if p[-1] != "=" and p not in old_places + old_keywords]
    return moved + lost + required + (["**"] if was_open and not is_open else [])


def assert_kept(released, current):
    assert not released.keys() - current.keys(), "These released names are gone."
    for name, signature in released.items():
        if signature is not None:
            assert not breaks(signature, current[name]), f"{name}({signature}) has changed."


def test_exports():
    assert_kept(RELEASED["exports"], CURRENT["exports"])


@pytest.mark.parametrize("kind", RELEASED["members"])
def test_members(kind):
    assert_kept(RELEASED["members"][kind], CURRENT["members"][find(kind).__name__])


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a, b=, c=, *, d=, e=", []),
        ("a=, b=, *, d=", []),
        ("a, c=, b=, *, d=", ["b="]),
        ("a, *, b=, d=", ["b="]),
        ("a, b, *, d=", ["b"]),
        ("a, c=, /, *, b=, d=", []),
        ("a, c=, /, *, d=", ["b="]),
        ("a, b=, *, e", ["d=", "e"]),
    ],
)
def test_the_comparison_of_signatures(new, broken):
    assert breaks("a, b=, *, d=", new) == broken


def test_command_line_flags():
    flags = ["entity", "time", "freq", "encoding", "sep", "decimal", "header", "sheet"]
    parsed = _parser().parse_args(["cigar", "y ~ x", *(f"--{flag}=1" for flag in flags)])
    assert all(getattr(parsed, flag) in (1, "1") for flag in flags)


def test_pickled_references_to_exports_resolve():
    """A design for ``monte_carlo``, say, is often pickled as a partial of one of these."""
    for name, path in RELEASED["paths"].items():
        prefix, _, bare = name.partition(".")
        reference = f"c{path}\n{bare}\n.".encode()
        assert pickle.loads(reference) is getattr(MODULES[prefix], bare), (
            f"{path}.{bare} has moved; add it to old_paths.py."
        )
