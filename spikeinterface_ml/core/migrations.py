"""Bringing a stored model to today's format as it is opened. No other code knows of earlier formats.

A model keeps its units and their ids. A parameter that it lacks takes today's default.
"""

import warnings
from typing import Any

import numpy as np

from .errors import SortingWarning

Description = dict[str, Any]
Arrays = dict[str, np.ndarray]

_RETIRED_IN_3 = (
    "baseline_block_ms",
    "count_unexplained",
    "estimate_accuracy",
    "expect_sharp_spikes",
    "join_pieces",
    "keep_crowded_spikes",
    "keep_rare_units",
    "keep_up",
    "limit_work",
    "merge_clusters",
    "reject_artefact_units",
    "reject_new_cells",
    "reject_overshadowed",
    "residual_threshold",
    "resolve_overlaps",
    "second_look",
    "time_unfiltered_peak",
    "try_earlier_peaks",
    "weigh_evidence",
)


def _format_1_to_2(kind: str, description: Description, arrays: Arrays) -> None:
    description["calibration"] |= {"reference_noise": None, "sample_shifts": None}
    params = description["params"]
    if params["preset"] == "paper":  # the preset leaves out what format 2 added
        added = ("remove_hum", "remove_reference_noise", "remove_ripples", "find_artefacts", "watch_channels")
        params |= dict.fromkeys([*added, "estimate_motion"], False)
        if kind == "pseudosorter":
            params["follow_drift"] = False


def _format_2_to_3(kind: str, description: Description, arrays: Arrays) -> None:
    """Some arrays were optional, and one had another name."""
    params = description["params"]
    if "bank.units" in arrays:
        arrays["bank.typical_residual"] = arrays.pop("bank.roughness")
        arrays.setdefault("bank.lags", np.zeros_like(arrays["bank.units"]))
    if kind == "cusp":
        # What the paper's thresholds and exemplars were learnt with, before these were parameters.
        for name, value in {"median_references": False, "timing": "peak"}.items():
            params.setdefault(name, value)
    if "discriminants.weights" in arrays:
        units = len(arrays["main_channels"])
        arrays.setdefault("discriminants.outweigh_network", np.zeros(units, bool))
        arrays.setdefault("clues", np.tile([2.0, 0.0, 0.0, 0.0], (units, 1)))  # just sure, by the network alone
        if not params.get("second_look", True):
            # Untaught discriminants score 0. With this median and spread, their log odds then just cancel the second
            # look's prior, so the network decides alone, as it did.
            arrays["discriminants.typical"] = np.tile([1e-6, np.exp(-3 / 0.85)], (units, 1))
    if "profiles.roots" in arrays and params["running_baseline"] and params.get("baseline_block_ms") is None:
        # They were scaled by a noise that included the field potential, whose size was not stored.
        note = "This model's amplitudes were measured from another baseline, so many spikes may be wrong. Fit it again."
        description["notes"].append(note)
        warnings.warn(note, SortingWarning, stacklevel=2)
    for name in _RETIRED_IN_3:
        params.pop(name, None)
        params.get("simple_spike_params", {}).pop(name, None)


def _format_3_to_4(kind: str, description: Description, arrays: Arrays) -> None:
    """The motion had one shank for each channel group, and bins of 0.5 s."""
    if "motion.shifts_um" in arrays:
        calibration = description["calibration"]
        _, groups = np.unique(calibration["groups"], return_inverse=True)
        arrays["motion.channel_shanks"] = groups[calibration["used"]].astype(np.int64)
        bins = np.arange(len(arrays["motion.shifts_um"]), dtype=np.int64)
        arrays["motion.starts"] = bins * round(0.5 * calibration["rate_hz"])
        arrays["motion.pulsing_shanks"] = np.empty(0, np.int64)
        arrays["motion.lost_shanks"] = np.empty(0, np.int64)


_MIGRATIONS = {1: _format_1_to_2, 2: _format_2_to_3, 3: _format_3_to_4}
FORMAT_VERSION = max(_MIGRATIONS) + 1


def migrate(kind: str, description: Description, arrays: Arrays, *, version: int) -> None:
    """In place. The folders of networks, which have no parameters, are the same in all formats."""
    if "params" not in description:
        return
    for earlier in range(version, FORMAT_VERSION):
        _MIGRATIONS[earlier](kind, description, arrays)
    if "simple" in description["state"]:  # CUSP's model of the simple spikes
        simple = {name.removeprefix("simple."): arrays.pop(name) for name in list(arrays) if name.startswith("simple.")}
        migrate(description["params"]["simple_spike_sorter"], description["state"]["simple"], simple, version=version)
        arrays |= {f"simple.{name}": array for name, array in simple.items()}
