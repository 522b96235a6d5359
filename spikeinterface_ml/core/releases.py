"""The calls that differ between the releases of SpikeInterface that we support."""

import inspect
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording, BaseSorting, NumpyFolderSorting, NumpySorting, load
from spikeinterface.core.basesorting import SpikeVectorSortingSegment

_SETS_PROBES_IN_PLACE = hasattr(BaseRecording, "select_channels_with_probegroup")
_COUNTS_EMPTY_SEGMENTS = "num_segments" in inspect.signature(NumpySorting).parameters


def set_probe(recording: BaseRecording, probe: Probe) -> None:
    """For a probe that is wired to every channel, in order."""
    recording.set_probe(probe, **({} if _SETS_PROBES_IN_PLACE else {"in_place": True}))


def wired_channels(recording: BaseRecording, probes: ProbeGroup) -> BaseRecording:
    """Another recording, of the channels that the probes are wired to."""
    if _SETS_PROBES_IN_PLACE:
        return recording.select_channels_with_probegroup(probes)
    return recording.set_probegroup(probes)


def positions_without_probe(recording: BaseRecording) -> np.ndarray | None:
    """When an older release writes a recording to a sorter's folder, only the positions are left of its probe."""
    return None if _SETS_PROBES_IN_PLACE else recording.get_property("location")


def load_sorting(folder: Path) -> BaseSorting:
    """Also one that a newer release saved, with an argument that this one lacks."""
    try:
        return load(folder)
    except TypeError:
        sorting = NumpyFolderSorting(folder)
        sorting.annotate(**json.loads((folder / "si_folder.json").read_text("utf-8"))["annotations"])
        return sorting


@contextmanager
def without_provenance_warning() -> Iterator[None]:
    """SpikeInterface warns when it saves a sorting without its origin or its recording, which our folders hold."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(The provenance|this sorting object) will not be saved")
        yield


def numpy_sorting(spikes: np.ndarray, *, rate_hz: float, unit_ids: np.ndarray, num_segments: int) -> NumpySorting:
    """It has all the segments, even if the last ones have no spike."""
    if _COUNTS_EMPTY_SEGMENTS:
        return NumpySorting(spikes, rate_hz, unit_ids, num_segments)
    sorting = NumpySorting(spikes, rate_hz, unit_ids)
    for segment in range(sorting.get_num_segments(), num_segments):
        sorting.add_sorting_segment(SpikeVectorSortingSegment(spikes, segment, unit_ids))
    return sorting
