"""Registers the sorters of spikeinterface-ml when `spikeinterface.sorters` is imported.

A .pth file loads this at the start of every Python program, so it imports nothing that is not already loaded.
Set SPIKEINTERFACE_ML_NO_HOOK=1 to turn it off.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any


def _register() -> None:
    try:
        # Importing the package registers; if it is the importer, it does so when its own import ends.
        __import__("spikeinterface_ml")
    except Exception as error:
        import logging

        # Not a warning: a filter could turn that into an error and break SpikeInterface's import.
        logging.getLogger("spikeinterface_ml").warning("spikeinterface-ml could not register its sorters: %r", error)


class _Finder:
    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "ModuleSpec | None":
        if name != "spikeinterface.sorters":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        specs = (finder.find_spec(name, path, target) for finder in others if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None)
        # Only a loader made for this one module may be changed.
        if spec is None or spec.loader is None or getattr(spec.loader, "name", None) != name:
            return spec
        execute = spec.loader.exec_module

        def execute_then_register(module: "ModuleType") -> None:
            execute(module)
            _register()

        spec.loader.exec_module = execute_then_register  # type: ignore[method-assign]
        return spec


if os.environ.get("SPIKEINTERFACE_ML_NO_HOOK", "0") in ("", "0"):
    sys.meta_path.insert(0, _Finder())
