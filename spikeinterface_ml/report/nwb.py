"""Export of the units to NWB."""

import io
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import h5py
import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._version import __version__
from ..analysis.observed import observed_by_unit
from ..core.errors import InputError, SortingWarning
from ..core.jobs import Job
from ..core.outputs import Output
from ..core.spike_trains import SEGMENT_GAP
from ..signal.checks import check_same_clock
from ..signal.geometry import channel_groups, channel_positions_um
from .analyzer import main_channel_indices
from .nwb_metadata import NWBMetadata

_DESCRIPTIONS = {
    "unit_name": "The unit's id in the sorting.",
    "quality": "The sorter's verdict: good, mua, or unsorted for events that no unit explains.",
    "estimated_accuracy": "From 0 to 1: the spikes shared with the neuron over those that either has, as estimated.",
    "main_channel_id": "The recording's channel on which the unit is largest.",
    "group": "The tetrode, shank or well.",
    "kind": "Complex spikes, simple spikes, or other.",
    "purkinje_cell": "A number that a Purkinje cell's two units share; otherwise -1.",
    "doubt": "Why a unit may not be complex spikes.",
}
_OWN_COLUMNS = ("id", "name", "spike_times", "obs_intervals", "electrodes", "electrode_group", "unit_name")
_SUBJECT_FIELDS = {"subject_id", "species", "sex", "age"}


def load_pynwb() -> ModuleType:
    try:
        import pynwb
    except ImportError:
        raise InputError("Writing NWB needs pynwb. In the source folder, run: pip install '.[nwb]'") from None
    return pynwb


def _segment_shifts_s(recording: BaseRecording) -> np.ndarray:
    """NWB has one clock. A segment that would begin before the last has ended is put right after it."""
    shifts_s = []
    free_s = 0.0
    for segment in range(recording.get_num_segments()):
        shifts_s.append(max(free_s - recording.get_start_time(segment), 0.0))
        free_s = recording.get_end_time(segment) + shifts_s[-1] + 1 / recording.sampling_frequency
    return np.array(shifts_s)


def _new_file(metadata: NWBMetadata, *, notes: list[str]) -> Any:
    pynwb = load_pynwb()
    return pynwb.NWBFile(
        identifier=str(uuid.uuid4()),
        subject=pynwb.file.Subject(**metadata.model_dump(include=_SUBJECT_FIELDS)),
        was_generated_by=[["spikeinterface-ml", __version__]],
        notes=" ".join(notes) or None,
        **metadata.model_dump(exclude={*_SUBJECT_FIELDS, "location"}, exclude_none=True),
    )


def _add_electrodes(file: Any, recording: BaseRecording, *, location: str) -> None:
    device = file.create_device(name="probe", description="The electrodes that the units were sorted from.")
    names, group_indices = np.unique(channel_groups(recording), return_inverse=True)
    groups = [
        file.create_electrode_group(f"group{index}", f"Channel group {name}.", location, device)
        for index, name in enumerate(names)
    ]
    positions_um = channel_positions_um(recording)
    file.add_electrode_column("channel_name", "The channel's id in the recording.")
    for channel, name in enumerate(recording.channel_ids):
        place = {} if positions_um is None else dict(zip(("rel_x", "rel_y", "rel_z"), positions_um[channel]))
        file.add_electrode(group=groups[group_indices[channel]], location=location, channel_name=str(name), **place)


def _columns_of(sorting: BaseSorting) -> dict[str, list[Any]]:
    columns = {"unit_name": list(map(str, sorting.unit_ids))}
    for name in sorting.get_property_keys():
        values = sorting.get_property(name)
        if values.ndim == 1 and name.isidentifier() and name not in _OWN_COLUMNS:
            columns[name] = values.tolist() if values.dtype.kind in "biuf" else list(map(str, values))
    return columns


def _add_units(file: Any, sorting: BaseSorting, recording: BaseRecording, *, shifts_s: np.ndarray) -> None:
    file.units = load_pynwb().misc.Units(
        name="units",
        description="Sorted units, each with its main electrode.",
        electrode_table=file.electrodes,
        resolution=1 / float(recording.sampling_frequency),
    )
    segments = [segment for segment in range(len(shifts_s)) if recording.get_num_samples(segment)]
    mains = main_channel_indices(sorting, recording, Job.silent())
    for unit, main, observed in zip(sorting.unit_ids, mains, observed_by_unit(sorting, recording)):
        in_segments, ends = np.divmod(np.c_[observed.starts, observed.stops - 1], SEGMENT_GAP)
        observed_s = [
            recording.sample_index_to_time(ends[in_segments == segment], segment) + shifts_s[segment]
            for segment in segments
        ]
        times_s = [
            recording.sample_index_to_time(sorting.get_unit_spike_train(unit, segment), segment) + shifts_s[segment]
            for segment in segments
        ]
        intervals_s = np.concatenate(observed_s).reshape(-1, 2)
        file.units.add_unit(spike_times=np.concatenate(times_s), obs_intervals=intervals_s, electrodes=[int(main)])
    for name, values in _columns_of(sorting).items():
        file.units.add_column(name, _DESCRIPTIONS.get(name, f"The sorting's property {name}."), data=values)


def export_to_nwb(
    sorting: BaseSorting,
    recording: BaseRecording,
    path: str | Path,
    *,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the units' spike times, quality and other properties, and the electrodes, without the signal.

    Parameters
    ----------
    sorting, recording
        Any sorter's result, and its recording, whose clock the times are on.
    path
        Of the file, which appears only once it is complete.
    metadata
        Any of ``session_start_time`` (with its time zone), ``subject_id``, ``species``, ``sex``, ``age``, ``location``,
        ``session_description``, ``experiment_description``, ``experimenter``, ``institution``, ``lab`` and
        ``keywords``. Those of the first five that are missing are written as unknown, with a warning.
    overwrite
        Replace an earlier export that nobody has changed. Any other file is refused.
    """
    pynwb = load_pynwb()
    path = Path(path).expanduser()
    described = NWBMetadata.checked(metadata or {})
    check_same_clock(sorting, recording)
    if not len(sorting.to_spike_vector()):
        raise InputError("The sorting has no spikes, so there is nothing to write.")

    shifts_s = _segment_shifts_s(recording)
    notes = []
    if described.unknown:
        notes.append(f"These were not given, and hold placeholders: {', '.join(described.unknown)}.")
    if shifts_s.max() > 1 / recording.sampling_frequency:
        notes.append("The segments had no common clock, so they are laid end to end.")
    for note in notes:
        warnings.warn(f"{path.name}: {note}", SortingWarning, stacklevel=2)

    with Output(path, overwrite=overwrite, option="overwrite=True") as output:
        file = _new_file(described, notes=notes)
        _add_electrodes(file, recording, location=described.location)
        _add_units(file, sorting, recording, shifts_s=shifts_s)
        # Made in memory, since HDF5 does not recover from a full disk.
        content = io.BytesIO()
        with h5py.File(content, "w") as hdf5, pynwb.NWBHDF5IO(file=hdf5, mode="w") as writer:
            writer.write(file)
        output.scratch_file.write_bytes(content.getbuffer())
        output.publish()
    return path
