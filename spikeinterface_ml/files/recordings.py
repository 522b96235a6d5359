"""Opening a recording from its path."""

import inspect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, load, read_binary

from ..core.errors import InputError
from .formats import guess_format
from .probes import attach_probe, read_probe

_STREAM_KEYWORDS = ("electrical_series_path", "stream_name", "stream_id")  # as different readers call it


def _extractors() -> dict[str, Any]:
    """SpikeInterface's readers of files, by format."""
    from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict

    extractors = sorted(recording_extractor_full_dict.items())
    return {name: extractor for name, extractor in extractors if name not in ("numpy", "ibl")}


def _holds_spikes(stream_name: str) -> bool:
    return stream_name.lower().endswith((".ap", "-ap")) or "amplifier" in stream_name


def _choose_stream(extractor: Any, path: Path, wanted: str | None) -> str:
    """The id of the stream named, of the only one, or of the only action-potential one."""
    names, ids = extractor.get_streams(path)
    if wanted is not None:
        chosen = [stream_id for name, stream_id in zip(names, ids) if wanted in (name, stream_id)]
    elif len(ids) == 1:
        chosen = list(ids)
    else:
        chosen = [stream_id for name, stream_id in zip(names, ids) if _holds_spikes(name)]
    if len(chosen) != 1:
        raise InputError(f"{path} has the streams {list(names)}. Choose one with --stream.")
    return chosen[0]


def _stream_argument(extractor: Any, format_name: str, stream: str) -> dict[str, Any]:
    """For a reader that cannot list its streams."""
    for keyword in _STREAM_KEYWORDS:
        if keyword in inspect.signature(extractor).parameters:
            return {keyword: int(stream) if format_name == "mcsh5" else stream}
    raise InputError(f"The {format_name} format has no streams. Leave out --stream.")


@dataclass(frozen=True)
class Reader:
    """What a user said about how to open recordings. The last three are for raw binary files."""

    format: str | None = None
    stream: str | None = None
    probe: Path | None = None
    rate_hz: float | None = None
    channels: int | None = None
    dtype: str | None = None

    def open(self, path: Path) -> BaseRecording:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        path = path.resolve()
        name = self._format_of(path)
        try:
            recording = self._open_binary(path) if name == "binary" else self._open_formatted(path, name.lower())
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path} could not be read as {name} ({error!r:.400}). Check the file, --format and --stream."
            ) from None
        if not isinstance(recording, BaseRecording):
            raise InputError(f"{path} holds a {type(recording).__name__}, not a recording. Name the recording.")
        if self.probe is None:
            return recording
        return attach_probe(recording, read_probe(self.probe))

    def open_parts(self, path: Path, split_by: str) -> dict[Any, BaseRecording]:
        """Each stream, such as the wells of a MaxWell plate, or the channels with each value of a property."""
        if split_by == "stream":
            return {stream: replace(self, stream=stream).open(path) for stream in self._stream_names(path)}
        recording = self.open(path)
        if split_by not in recording.get_property_keys():
            raise InputError(f"The channels have no property {split_by!r}, only {recording.get_property_keys()}.")
        return recording.split_by(split_by)

    def _stream_names(self, path: Path) -> list[str]:
        try:
            extractor = _extractors()[self.format or guess_format(path) or ""]
            names, _ = extractor.get_streams(path)
        except Exception as error:
            raise InputError(f"The streams of {path} could not be listed ({error!r:.200}). Check --format.") from None
        return list(names)

    def _format_of(self, path: Path) -> str:
        name = self.format or guess_format(path)
        has_raw_options = (self.rate_hz, self.channels, self.dtype) != (None, None, None)
        if name is None and has_raw_options:
            return "binary"
        if name is None:
            raise InputError(
                f"The format of {path} cannot be told from its name. Give --format, one of: {', '.join(_extractors())}."
            )
        if has_raw_options and name != "binary":
            raise InputError(
                f"--rate, --channels and --dtype are for raw binary, but {path} is {name}. "
                "Leave them out, or add --format binary."
            )
        return name

    def _open_binary(self, path: Path) -> BaseRecording:
        if self.rate_hz is None or self.channels is None or self.dtype is None or self.channels < 1:
            raise InputError(
                f"{path} is raw binary. Give its --rate, --channels and --dtype, "
                "such as --rate 30000 --channels 4 --dtype int16."
            )
        frame_bytes = self.channels * np.dtype(self.dtype).itemsize
        size = path.stat().st_size
        if size == 0 or size % frame_bytes:
            raise InputError(
                f"{path} has {size} bytes, which is not a whole number of samples of {frame_bytes} bytes. "
                "Check --channels and --dtype."
            )
        return read_binary(path, sampling_frequency=self.rate_hz, num_channels=self.channels, dtype=self.dtype)

    def _open_formatted(self, path: Path, name: str) -> Any:
        if name in ("spikeinterface", "binaryfolder", "zarr"):
            return load(path)
        if name == "openephys":
            name = "openephyslegacy" if any(path.rglob("*.continuous")) else "openephysbinary"
        extractors = _extractors()
        if name not in extractors:
            raise InputError(f"Unknown --format {name!r}. The choices are: {', '.join(extractors)}.")
        extractor = extractors[name]

        stream = self.stream
        if name == "spikeglx" and path.is_file():
            stream = stream or ".".join(path.name.split(".")[-3:-1])  # run_g0_t0.imec0.ap.bin holds imec0.ap
            path = path.parent
        if hasattr(extractor, "get_streams"):
            return extractor(path, stream_id=_choose_stream(extractor, path, stream))
        if stream is None:
            return extractor(path)
        return extractor(path, **_stream_argument(extractor, name, stream))
