"""Settings of the manual, which ``sphinx-build -W docs docs/_build/html`` builds offline."""

import re
import shutil
import sys
from pathlib import Path

import panelformula

HERE = Path(__file__).parent

project = "panelformula"
author = copyright = "The panelformula developers"
version = release = panelformula.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "jupyter_execute"]
templates_path = ["_templates"]
default_role = "py:obj"

# The pages and notebooks hold their own output, which the tests keep current.
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"panelformula {version}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False

# autodoc imports what it documents, and pfm.plot is a module under another name.
sys.modules["panelformula.plot"] = panelformula.plot

# Sphinx reads nothing outside this folder.
shutil.copytree(
    HERE.parent / "notebooks",
    HERE / "notebooks",
    ignore=shutil.ignore_patterns("*.py", ".*"),
    dirs_exist_ok=True,
)


def link_to_notebook_copies(app, name, source):
    """Turn the links that work in the repository into links that work in the site."""
    if name.startswith("notebooks/"):
        source[0] = source[0].replace("](../docs/", "](../")
    else:
        source[0] = re.sub(r"\]\(\.\./notebooks/", "](notebooks/", source[0])


def escape_absolute_values(app, kind, name, member, options, lines):
    """Keep reStructuredText from reading a docstring's |x| as a substitution."""
    for place, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[place] = re.sub(r"(``.*?``)|\|(?=\S)", lambda found: found[1] or r"\|", line)


def setup(app):
    """Register the hooks above."""
    app.connect("autodoc-process-docstring", escape_absolute_values, priority=400)
    app.connect("source-read", link_to_notebook_copies)
