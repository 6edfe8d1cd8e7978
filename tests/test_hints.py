"""An editor completes what follows ``panel()``, and the hints reject no valid call."""

import ast
import functools
import inspect
import typing
from pathlib import Path

import pytest

import panelformula as pfm
from panelformula import hints

(_RESULTS,) = [
    node
    for node in ast.walk(ast.parse(inspect.getsource(hints)))
    if isinstance(node, ast.ClassDef) and node.name == "AnyResults"
]
FAMILIES = [getattr(hints, base.id) for base in _RESULTS.bases if base.id != "Any"]
RESTATED = {
    node.name if isinstance(node, ast.FunctionDef) else node.target.id
    for node in _RESULTS.body
    if isinstance(node, ast.FunctionDef | ast.AnnAssign)
}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("", {"fit", "exog_names", "save"}),
        ("fit().", {"params", "summary", "diagnose", "rsquared", "check_loss", "out_of_sample"}),
        ("fit().bias_corrected().", {"params", "conf_int"}),
        ("fit()[0.5].test_cross_dependence().", {"pvalue", "statistic"}),
    ],
)
def test_an_editor_completes(code, expected):
    jedi = pytest.importorskip("jedi")
    project = jedi.Project(Path(pfm.__file__).parents[1])
    script = jedi.Script(
        f"import panelformula as pfm\npfm.panel('y ~ x', data).{code}",
        project=project,
        environment=jedi.InterpreterEnvironment(),
    )
    assert expected <= {completion.name for completion in script.complete()}


def signature(member):
    member = member.func if isinstance(member, functools.cached_property) else member
    member = member.fget if isinstance(member, property) else member
    return inspect.signature(member) if inspect.isfunction(member) else None


def covers(seen, own):
    """Whether the signature that a checker sees allows every use of a family's own."""
    options = {name for name, part in own.parameters.items() if part.kind != part.VAR_KEYWORD}
    is_open = any(part.kind == part.VAR_KEYWORD for part in seen.parameters.values())
    returns = own.return_annotation in (seen.return_annotation, "NoReturn")
    return (returns or seen.return_annotation == "Any") and (
        is_open or options <= {*seen.parameters}
    )


def test_members_that_differ_between_families_are_restated():
    merged = type("Merged", tuple(FAMILIES), {})
    differing = {
        name
        for family in FAMILIES
        for name in dir(family)
        if not name.startswith("_")
        and (own := signature(getattr(family, name)))
        and (seen := signature(getattr(merged, name)))
        and not covers(seen, own)
    }
    assert "params" in differing
    missing = sorted(differing - RESTATED)
    assert not missing, f"Restate {missing} in AnyResults, in panelformula/hints.py."


def test_the_annotations_of_panel_resolve():
    assert typing.get_type_hints(pfm.panel)["return"] is pfm.PanelModel
