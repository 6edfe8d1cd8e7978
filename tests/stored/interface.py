"""Record the public names and signatures of a release: ``python interface.py FILE``."""

import dataclasses
import inspect
import json
import sys
import warnings

import panelformula as pfm

MODULES = {"pfm": pfm, "datasets": pfm.datasets, "plot": pfm.plot, "simulate": pfm.simulate}


def signature(function):
    """Return the parameters as Python writes them, with "=" after those that have a default."""
    parameters = inspect.signature(function).parameters.values()
    bare = [
        part.replace(annotation=part.empty, default=part.empty if part.default is part.empty else 0)
        for part in parameters
    ]
    return str(inspect.Signature(bare)).replace("=0", "=")[1:-1]


def members(kind):
    """Return a class's public members by name: the signature of a method, or else None."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = dict.fromkeys([*dir(kind), *(field.name for field in fields)])
    for name in found:
        if inspect.isfunction(member := getattr(kind, name, None)):
            found[name] = signature(member)
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def describe(kinds):
    """Return the exports, their modules, and the members of these and the exported classes."""
    exports, paths, kinds = {}, {}, list(kinds)
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            has_signature = callable(value) and not is_error
            exports[f"{prefix}.{name}"] = signature(value) if has_signature else None
            if callable(value):
                paths[f"{prefix}.{name}"] = value.__module__
            kinds += [value] if inspect.isclass(value) and not is_error else []
    by_class = {kind.__name__: members(kind) for kind in kinds}
    return {"exports": exports, "paths": paths, "members": by_class}


if __name__ == "__main__":
    from specimens import specimens

    warnings.simplefilter("ignore", pfm.PanelWarning)
    with open(sys.argv[1], "w") as file:
        json.dump(describe(type(item) for item, _ in specimens().values()), file, indent=1)
        file.write("\n")
