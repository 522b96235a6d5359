"""Running the sorter that finds the simple spikes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface import sorters
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from .._methods import NAMES, model_type, params_type
from ..core.errors import InputError
from ..core.params import JOB_NAMES
from ..signal.model import Model
from ..signal.source import Source
from .params import CUSPParams

_SHARED = ("seed", "device", "max_noise_ratio", *JOB_NAMES)


def own_method(params: CUSPParams) -> tuple[type[Model[Any]], Any] | None:
    """The model class and parameters if the sorter is one of ours, whose model can be kept inside CUSP's."""
    name = params.simple_spike_sorter
    if name is None or name not in NAMES:
        return None
    return model_type(name), params_type(name).resolve(
        {**{key: getattr(params, key) for key in _SHARED}, **params.simple_spike_params}
    )


def check_simple_sorter(recording: BaseRecording, params: CUSPParams) -> None:
    name = params.simple_spike_sorter
    if name is None:
        return
    if name == "cusp" or name not in sorters.sorter_dict or not sorters.sorter_dict[name].is_installed():
        raise InputError(
            f"simple_spike_sorter={name!r} is not an installed sorter of simple spikes. "
            "Try 'rt_sort' or 'pseudosorter'."
        )
    if (method := own_method(params)) is not None:
        method[0]._check(recording, method[1])
        return
    if unknown := sorted(set(params.simple_spike_params) - set(sorters.get_default_sorter_params(name))):
        raise InputError(f"{name} has no parameters {unknown}. See get_sorter_params_description({name!r}).")
    if recording.get_num_segments() > 1 and not sorters.sorter_dict[name].handle_multi_segment:
        raise InputError(f"{name} cannot sort several segments. Concatenate them, or use 'rt_sort' or 'pseudosorter'.")
    if not (recording.check_serializability("json") or recording.check_serializability("pickle")):
        raise InputError(f"{name} needs a recording on disk. Save it first, or use 'rt_sort' or 'pseudosorter'.")


def run_other_sorter(source: Source, params: CUSPParams) -> BaseSorting:
    check_simple_sorter(source.recording, params)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        sorting = sorters.run_sorter(
            params.simple_spike_sorter, source.recording, folder=Path(folder) / "sorted", **params.simple_spike_params
        )
        spikes = np.array(sorting.to_spike_vector())
    keep = np.ones(len(spikes), bool)  # it knows nothing of the blind periods
    for segment, start, stop in source.blind.tolist():
        first, last = np.searchsorted(spikes["segment_index"], [segment, segment + 1])
        keep[slice(*(first + np.searchsorted(spikes["sample_index"][first:last], [start, stop])))] = False
    return NumpySorting(spikes[keep], source.rate_hz, sorting.unit_ids, len(source.lengths))
