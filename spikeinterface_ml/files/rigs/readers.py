"""SpikeInterface's readers, and their options."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ..streams import Stream

STREAM_OPTIONS = ("electrical_series_path", "stream_name", "stream_id")  # as different readers call it


def readers() -> dict[str, Any]:
    """Of files, by format."""
    from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict
    from spikeinterface.extractors.neoextractors import openephys

    by_format = recording_extractor_full_dict | {
        "openephysbinary": openephys.OpenEphysBinaryRecordingExtractor,
        "openephyslegacy": openephys.OpenEphysLegacyRecordingExtractor,
    }
    return {name: reader for name, reader in sorted(by_format.items()) if name not in ("numpy", "ibl")}


def reader_of(format_name: str, options: dict[str, Any]) -> Any:
    """It must know all the options."""
    if format_name not in readers():
        raise InputError(f"Unknown --format {format_name!r}. The choices are: {', '.join(readers())}.")
    reader = readers()[format_name]
    known = [name for name in list(inspect.signature(reader).parameters)[1:] if name not in STREAM_OPTIONS]
    unknown = [name for name in options if name not in known]
    if unknown:
        choices = ", ".join(known) or "none"
        raise InputError(f"The {format_name} reader has no option {unknown[0]!r}. It has: {choices}.")
    return reader


def taken_by(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options that it has, which differ between releases of SpikeInterface."""
    return {name: value for name, value in options.items() if name in inspect.signature(function).parameters}


def neo_streams(reader: Any, path: Path, options: dict[str, Any], *, part: str = "") -> list[Stream]:
    """Of a reader that is built on Neo."""
    parameters = list(inspect.signature(reader).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}  # listing has others, or none
    names, ids = reader.get_streams(path, **taken_by(reader.map_to_neo_kwargs, defaults | options))
    return [
        Stream(name, partial(reader, path, **options, **taken_by(reader, {"stream_id": id_})), part=part, id=id_)
        for name, id_ in zip(names, ids)
    ]
