"""Store the specimens, with what can be read from each: ``python make.py [FILE]``.

By default this writes the file of the current format. Rewrite it only until that format is
released; after that, give a new name, such as format-2-specimens-0.3.0.pickle.xz.
"""

import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

from specimens import readings, specimens, working_methods

import panelformula as pfm
from panelformula.storage.contents import FORMAT
from panelformula.storage.stored import Stored, reduce


class Data:
    """Unpickles as its frame, under any version of pandas."""

    def __init__(self, frame):
        self.frame = frame

    def __reduce__(self):
        return reduce(self.frame)


def saved(specimen):
    """Return the bytes that ``save`` writes, or None for a table, which is only pickled."""
    if not isinstance(specimen, Stored):
        return None
    with tempfile.TemporaryDirectory() as folder:
        specimen.save(path := Path(folder, "specimen.pfm"))
        return path.read_bytes()


warnings.simplefilter("ignore", pfm.PanelWarning)
stored = {}
for name, (specimen, data) in specimens().items():
    # Each is stored alone, and after use, when its caches are full.
    values, methods = readings(specimen, data), working_methods(specimen)
    stored[name] = {
        "pickle": pickle.dumps(specimen, protocol=4),
        "saved": saved(specimen),
        "data": pickle.dumps(None if data is None else Data(data), protocol=4),
        "values": values,
        "methods": methods,
    }
default = Path(__file__).with_name(f"format-{FORMAT}-specimens.pickle.xz")
with lzma.open(sys.argv[1] if sys.argv[1:] else default, "wb") as file:
    pickle.dump(stored, file, protocol=4)
print(f"Stored {len(stored)} specimens.")
