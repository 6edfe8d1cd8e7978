"""Rerun the notebooks, or those named, and store their output."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Any backend but the kernel's own would leave the pictures out.
os.environ.pop("MPLBACKEND", None)

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    for cell in notebook.cells:
        # A warning starts with the kernel's temporary file, and a progress bar is stale at once.
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                warnings = re.findall(r"\w+Warning: .*", output["text"])
                output["text"] = "".join(f"{line}\n" for line in dict.fromkeys(warnings))
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    nbformat.write(notebook, path)
