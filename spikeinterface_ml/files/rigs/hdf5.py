"""Formats in HDF5: MaxWell, Multi Channel Systems, 3Brain and NWB."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording

from ...core.errors import InputError, SortingWarning
from ..streams import Stream
from .readers import neo_streams, reader_of

_MCS_STREAMS = "Data/Recording_0/AnalogStream"


def _is_readable(recording: BaseRecording) -> bool:
    try:
        recording.get_traces(start_frame=0, end_frame=1)
    except OSError:
        return False
    return True


def _open_well(path: Path, options: dict[str, Any]) -> BaseRecording:
    """SpikeInterface would fetch MaxWell's plugin for every file, and fail offline. Only compressed ones need it."""
    import h5py

    reader = reader_of("maxwell", {})
    recording = reader(path, **options | {"install_maxwell_plugin": False})
    recording._kwargs["install_maxwell_plugin"] = False  # for when it is opened again from a sorter's folder
    if _is_readable(recording):
        return recording
    try:
        recording = reader(path, **options)
        h5py.h5pl.append(os.fsencode(os.environ.get("HDF5_PLUGIN_PATH", ".")))  # HDF5 reads it only when it starts
    except OSError:
        pass
    if not _is_readable(recording):
        raise InputError(
            f"{path} is compressed, and MaxWell's HDF5 plugin could not be found or fetched. Get their decompression "
            "library from mxw.bio, and set HDF5_PLUGIN_PATH to its folder."
        )
    return recording


def maxwell_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    """One for each well, and for each of its recordings. A MaxTwo records each row of wells under its own name."""
    import h5py

    reader_of("maxwell", options)
    with h5py.File(path) as file:
        if "wells" not in file:
            return [Stream("well000", partial(_open_well, path, options))]
        names_by_well = {
            well: [name for name, group in recordings.items() if "groups/routed" in group]
            for well, recordings in file["wells"].items()
        }
    return [
        Stream(
            well,
            partial(_open_well, path, options | {"stream_id": well, "rec_name": name}),
            part=name if len(names) > 1 else "",
        )
        for well, names in names_by_well.items()
        for name in names
        if options.get("rec_name") in (None, name)
    ]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _open_mcs(path: Path, number: int) -> BaseRecording:
    import h5py

    with h5py.File(path) as file:
        recordings = len(file["Data"])
        pauses = len(file[f"{_MCS_STREAMS}/Stream_{number}/ChannelDataTimeStamps"]) - 1
    if recordings > 1:
        message = f"{path} holds {recordings} recordings, and only the first is read. Export each to its own file."
        warnings.warn(message, SortingWarning, stacklevel=1)
    if pauses:
        message = f"{path} was paused {pauses} times. Its parts are joined, so times do not count the pauses."
        warnings.warn(message, SortingWarning, stacklevel=1)
    return reader_of("mcsh5", {})(path, stream_id=number)


def mcs_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    import h5py

    reader_of("mcsh5", options)
    with h5py.File(path) as file:
        kinds = {name: _text(group.attrs.get("DataSubType", "Electrode")) for name, group in file[_MCS_STREAMS].items()}
    streams = []
    for name, kind in kinds.items():
        number = name.removeprefix("Stream_")
        opener = partial(_open_mcs, path, int(number))
        streams.append(Stream(name, opener, id=number, has_electrodes=kind == "Electrode"))
    return streams


def biocam_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    import h5py

    with h5py.File(path) as file:
        is_event_based = any(f"{name}/EventsBasedSparseRaw" in file for name in file if name.startswith("Well_"))
    if is_event_based and "fill_gaps_strategy" not in options:
        # Constant gaps would be masked as lost signal, together with the spikes at their edges.
        options = options | {"fill_gaps_strategy": "synthetic_noise"}
        message = (
            f"{path} keeps only the samples around events. The gaps are filled with random noise of each channel's "
            "size, so two runs differ a little, and spikes below the rig's threshold are lost."
        )
        warnings.warn(message, SortingWarning, stacklevel=1)
    return neo_streams(reader_of("biocam", options), path, options)


def nwb_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    reader = reader_of("nwb", options)
    return [
        Stream(name, partial(reader, path, electrical_series_path=name, **options))
        for name in reader.fetch_available_electrical_series_paths(path)
    ]
