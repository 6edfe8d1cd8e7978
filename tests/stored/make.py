"""Store the specimens, with what can be read from them: ``python make.py FILE``.

The files of a released format are never written again.
"""

import lzma
import pickle
import sys
import warnings

from specimens import readings, specimens, working_methods

import panelformula as pfm

warnings.simplefilter("ignore", pfm.PanelWarning)
stored = {}
for name, (specimen, data) in specimens().items():
    # Each is pickled alone, and after use, when its caches are full.
    values, methods = readings(specimen, data), working_methods(specimen)
    stored[name] = {
        "pickle": pickle.dumps(specimen, protocol=4),
        "data": pickle.dumps(data, protocol=4),
        "values": values,
        "methods": methods,
    }
with lzma.open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file, protocol=4)
