"""The three methods by name. Their code, and torch with it, is imported only when one is used."""

import difflib
import importlib
from typing import Any

from .core.errors import InputError

_PREFIXES = {"pseudosorter": "PseudoSorter", "rt_sort": "RTSort", "cusp": "CUSP"}
NAMES = tuple(_PREFIXES)


def _method_class(name: str, part: str) -> Any:
    """For "rt_sort" and "model", the class RTSortModel of rt_sort/model.py."""
    if name not in _PREFIXES:
        nearest = difflib.get_close_matches(str(name).lower(), NAMES, n=1, cutoff=0)[0]
        raise InputError(f"Unknown sorter {name!r}. Did you mean {nearest!r}? The choices are {', '.join(NAMES)}.")
    module = importlib.import_module(f"{__package__}.{name}.{part}")
    return getattr(module, _PREFIXES[name] + part.title())


def params_type(name: str) -> Any:
    return _method_class(name, "params")


def model_type(name: str) -> Any:
    return _method_class(name, "model")
