"""Formats that need little or no help."""

import inspect
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, load, read_binary

from ...core.errors import InputError
from ..streams import ONLY_STREAM, Stream
from .readers import STREAM_OPTIONS, neo_streams, reader_of

BINARY_OPTIONS = ("sampling_frequency", "num_channels", "dtype")


def names_unlisted_streams(format_name: str) -> bool:
    """Whether its reader takes a stream's name, but cannot list them."""
    return format_name.startswith(("sinaps", "compressedbinaryibl"))


def streams_by_format(format_name: str, path: Path, options: dict[str, Any]) -> list[Stream]:
    reader = reader_of(format_name, {name: value for name, value in options.items() if name not in STREAM_OPTIONS})
    if not hasattr(reader, "get_streams"):
        return [Stream(options.get("stream_name", ONLY_STREAM), partial(reader, path, **options))]
    has_blocks = "block_index" in inspect.signature(reader).parameters and "block_index" not in options
    blocks = reader.get_num_blocks(path) if has_blocks else 1
    if blocks == 1:
        return neo_streams(reader, path, options)
    return [
        stream
        for block in range(blocks)
        for stream in neo_streams(reader, path, options | {"block_index": block}, part=f"block{block}")
    ]


def saved_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    return [Stream(ONLY_STREAM, partial(load, path, **options))]


def binary_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    reader_of("binary", options)
    if any(options.get(name) is None for name in BINARY_OPTIONS) or options["num_channels"] < 1:
        raise InputError(
            f"{path} is raw binary. Give its --rate, --channels and --dtype, such as --rate 30000 --channels 4 "
            "--dtype int16. In Python they are sampling_frequency, num_channels and dtype."
        )
    frame_bytes = options["num_channels"] * np.dtype(options["dtype"]).itemsize
    size = path.stat().st_size - options.get("file_offset", 0)
    if size <= 0 or size % frame_bytes:
        raise InputError(
            f"{path} has {size} bytes, which is not a whole number of samples of {frame_bytes} bytes. "
            "Check --channels and --dtype."
        )
    return [Stream(ONLY_STREAM, partial(read_binary, path, **options))]


def intan_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    """One file; a folder with a file for each signal or channel; or consecutive files, joined in order of name."""
    if path.suffix.lower() in (".rhd", ".rhs"):
        return streams_by_format("intan", path, options)
    folder = path if path.is_dir() else path.parent
    headers = sorted(folder.glob("info.rh[ds]"))
    if headers or not path.is_dir():
        return streams_by_format("intan", headers[0] if headers else path, options)

    from spikeinterface.extractors import read_split_intan_files

    return [
        replace(stream, open=partial(read_split_intan_files, folder, stream_id=stream.id, **options))
        for stream in streams_by_format("intan", min(folder.glob("*.rh[ds]")), options)
    ]


def alphaomega_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    if path.is_dir():
        return streams_by_format("alphaomega", path, options)
    if path.suffix.lower() == ".lsx":
        return streams_by_format("alphaomega", path.parent, {"lsx_files": [path.name], **options})
    if len(list(path.parent.glob("*.mpx"))) > 1:
        raise InputError(
            f"{path} cannot be read without the other .mpx files beside it. Name their folder, or an .lsx list, "
            "or move it to a folder of its own."
        )
    return streams_by_format("alphaomega", path.parent, options)


def _mcs_electrodes(stream: Stream) -> BaseRecording:
    from spikeinterface.preprocessing import astype

    recording = stream.open()
    names = recording.get_property("channel_name")
    is_electrode = np.char.startswith(recording.channel_ids if names is None else names, "El_")
    if is_electrode.any() and not is_electrode.all():
        recording = recording.select_channels(recording.channel_ids[is_electrode])
    is_signed = not recording.get_channel_offsets().any()  # Neo reads every export as unsigned
    return astype(recording, "int16") if is_signed else recording


def mcs_raw_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    streams = streams_by_format("mcsraw", path, options)
    return [replace(stream, open=partial(_mcs_electrodes, stream)) for stream in streams]
