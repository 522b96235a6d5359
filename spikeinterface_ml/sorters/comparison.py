"""Choosing, checking and running several sorters on one recording."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spikeinterface import sorters
from spikeinterface.core import BaseRecording, BaseSorting

from .._methods import NAMES, model_type, params_type
from ..core.errors import InputError, last_error_line

_GENERAL_SORTERS = ("kilosort4", "mountainsort5", "tridesclous2", "spykingcircus2")


@dataclass
class Runs:
    """By sorter."""

    sortings: dict[str, BaseSorting] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def add(self, name: str, recording: BaseRecording, *, folder: Path, params: dict[str, Any]) -> None:
        start_s = time.perf_counter()
        try:
            self.sortings[name] = sorters.run_sorter(name, recording, folder=folder, **params)
        except Exception as error:  # another sorter's failure must not cost the finished ones
            self.failures.append(f"{name} failed: {last_error_line(error)}")
        else:
            self.seconds[name] = time.perf_counter() - start_s


def usual_sorters(recording: BaseRecording) -> list[str]:
    """Ours that suits the layout, and the installed general ones."""
    try:
        model_type("rt_sort")._check(recording, params_type("rt_sort")())
    except InputError:
        ours = "pseudosorter"
    else:
        ours = "rt_sort"
    return [ours, *(name for name in _GENERAL_SORTERS if sorters.sorter_dict[name].is_installed())]


def check_choices(names: list[str], settings: dict[str, Any], recording: BaseRecording) -> None:
    misplaced = [name for name, values in settings.items() if name not in names or not isinstance(values, dict)]
    if misplaced:
        raise InputError(
            f"The config for compare holds each sorter's parameters under its name; {misplaced} are not among {names}."
        )
    for name in names:
        if name not in sorters.sorter_dict or not sorters.sorter_dict[name].is_installed():
            raise InputError(
                f"The sorter {name!r} is not installed. Install it, or choose from {sorters.installed_sorters()}."
            )
        params = settings.get(name, {})
        if name in NAMES:
            model_type(name)._check(recording, params_type(name).resolve(params))
            continue
        unknown = sorted(set(params) - set(sorters.get_default_sorter_params(name)))
        if unknown:
            raise InputError(f"{name} has no parameters {unknown}. Remove them from the config.")
