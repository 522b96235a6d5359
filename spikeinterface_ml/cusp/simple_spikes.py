"""Running the sorter that finds the simple spikes."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface import sorters
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from .._methods import NAMES, model_type, params_type
from ..core.errors import InputError
from ..core.params import JOB_NAMES, PUBLISHED_SIGNAL
from ..core.spike_trains import SEGMENT_GAP
from ..pipeline.templates import TemplateModel
from ..signal.source import Source
from .params import CUSPParams

_INHERITED_PARAMS = ("seed", "device", "max_noise_ratio", "stimulus_before_ms", "stimulus_after_ms", *JOB_NAMES)


class OurMethod(NamedTuple):
    model_type: type[TemplateModel[Any]]
    params: Any


def our_method(params: CUSPParams) -> OurMethod | None:
    """If the sorter is one of ours, whose model can be kept inside CUSP's."""
    name = params.simple_spike_sorter
    if name is None or name not in NAMES:
        return None
    inherited = {key: getattr(params, key) for key in _INHERITED_PARAMS}
    inherited |= {key: False for key in PUBLISHED_SIGNAL if not getattr(params, key)}
    return OurMethod(model_type(name), params_type(name).resolve(inherited | params.simple_spike_params))


def check_simple_sorter(recording: BaseRecording, params: CUSPParams) -> None:
    name = params.simple_spike_sorter
    if name is None:
        return
    if name == "cusp" or name not in sorters.sorter_dict or not sorters.sorter_dict[name].is_installed():
        raise InputError(
            f"simple_spike_sorter={name!r} is not an installed sorter of simple spikes. "
            "Try 'rt_sort' or 'pseudosorter'."
        )
    method = our_method(params)
    if method is not None:
        method.model_type._check(recording, method.params)
        return
    unknown = sorted(set(params.simple_spike_params) - set(sorters.get_default_sorter_params(name)))
    if unknown:
        raise InputError(f"{name} has no parameters {unknown}. See get_sorter_params_description({name!r}).")
    if recording.get_num_segments() > 1 and not sorters.sorter_dict[name].handle_multi_segment:
        raise InputError(f"{name} cannot sort several segments. Concatenate them, or use 'rt_sort' or 'pseudosorter'.")
    if not (recording.check_serializability("json") or recording.check_serializability("pickle")):
        raise InputError(f"{name} needs a recording on disk. Save it first, or use 'rt_sort' or 'pseudosorter'.")


def _outside_blind_periods(spikes: np.ndarray, blind: np.ndarray) -> np.ndarray:
    times = spikes["segment_index"] * SEGMENT_GAP + spikes["sample_index"]
    is_kept = np.ones(len(spikes), bool)
    for segment, start, stop in blind.tolist():
        first, last = np.searchsorted(times, [segment * SEGMENT_GAP + start, segment * SEGMENT_GAP + stop])
        is_kept[first:last] = False
    return spikes[is_kept]


def run_other_sorter(source: Source, params: CUSPParams) -> BaseSorting:
    check_simple_sorter(source.recording, params)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        sorting = sorters.run_sorter(
            params.simple_spike_sorter, source.recording, folder=Path(folder) / "sorted", **params.simple_spike_params
        )
        spikes = np.array(sorting.to_spike_vector())
    # It knows nothing of the blind periods.
    return NumpySorting(
        _outside_blind_periods(spikes, source.blind), source.rate_hz, sorting.unit_ids, len(source.lengths)
    )
