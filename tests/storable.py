"""The check that an object holds only what the stored format can name."""

import numpy as np

from panelformula.storage.contents import encode


def assert_storable(value):
    steps, arrays = encode(value)
    strays = [part for part in arrays if type(part) is not np.ndarray]
    assert not strays, (
        f"{type(value).__name__} holds {strays!r:.300}, which save() cannot store. Hold arrays, "
        "pandas objects, built-in types, our own classes, and our module-level functions or "
        "partials of them; no lambdas, closures or objects of other libraries."
    )
    shared = [step[1] for step in steps if step[0] == "name" and ":" in step[1]]
    assert not shared, (
        f"{type(value).__name__} holds {shared}, but another module defines the same name. Stored "
        "files find a class or function by its bare name, so rename the newer of the two."
    )
