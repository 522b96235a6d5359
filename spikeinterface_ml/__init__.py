"""PseudoSorter, RT-Sort and CUSP as SpikeInterface sorters. Importing this package registers them.

The public interface is the names below, and the modules `analysis`, `live`, `report` and `simulation`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .core.errors import InputError, SortingWarning
from .sorters import register as _register

if TYPE_CHECKING:
    from ._api import fit, load_model
    from .core.workers import spread_over
    from .cusp.pairing import pair_purkinje_cells
    from .files.recordings import read_recording
    from .files.stream_table import list_streams
    from .pseudosorter.estimator import PseudoLabelClustering
    from .report.analyzer import export_to_analyzer
    from .report.nwb import export_to_nwb
    from .report.phy import export_to_phy

__all__ = [
    "InputError",
    "PseudoLabelClustering",
    "SortingWarning",
    "__version__",
    "export_to_analyzer",
    "export_to_nwb",
    "export_to_phy",
    "fit",
    "list_streams",
    "load_model",
    "pair_purkinje_cells",
    "read_recording",
    "spread_over",
]
# Imported on first use, so that registering stays light.
_HOMES = {
    "fit": "._api",
    "load_model": "._api",
    "pair_purkinje_cells": ".cusp.pairing",
    "PseudoLabelClustering": ".pseudosorter.estimator",
    "export_to_analyzer": ".report.analyzer",
    "export_to_nwb": ".report.nwb",
    "export_to_phy": ".report.phy",
    "read_recording": ".files.recordings",
    "list_streams": ".files.stream_table",
    "spread_over": ".core.workers",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    if name in ("analysis", "live", "report", "simulation"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register()
