"""The three methods by name. Their code, and torch with it, is imported only when one is used."""

import difflib
import importlib
from typing import Any

from .core.errors import InputError

_PREFIXES = {"pseudosorter": "PseudoSorter", "rt_sort": "RTSort", "cusp": "CUSP"}
NAMES = tuple(_PREFIXES)


def _member(name: str, module: str) -> Any:
    if name not in _PREFIXES:
        nearest = difflib.get_close_matches(str(name).lower(), NAMES, n=1, cutoff=0)[0]
        raise InputError(f"Unknown sorter {name!r}. Did you mean {nearest!r}? The choices are {', '.join(NAMES)}.")
    return getattr(importlib.import_module(f"{__package__}.{name}.{module}"), _PREFIXES[name] + module.title())


def params_type(name: str) -> Any:
    return _member(name, "params")


def model_type(name: str) -> Any:
    return _member(name, "model")
