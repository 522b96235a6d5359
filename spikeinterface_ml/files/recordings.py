"""Opening a recording from its path."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, load, read_binary

from ..core.errors import InputError
from ..signal.geometry import attach_probe
from .probes import read_probe

_BY_SUFFIX = {
    **dict.fromkeys((".bin", ".dat", ".raw"), "binary"),
    **dict.fromkeys((".rhd", ".rhs"), "intan"),
    **dict.fromkeys((".ns4", ".ns5", ".ns6"), "blackrock"),
    **{".nwb": "nwb", ".brw": "biocam", ".plx": "plexon", ".pl2": "plexon2", ".smr": "spike2", ".smrx": "ced"},
    **{".rec": "spikegadgets", ".abf": "axon", ".nex": "neuroexplorer", ".nix": "nix", ".zarr": "spikeinterface"},
}
_BY_CONTENT = {
    "si_folder.json": "spikeinterface",
    "*.continuous": "openephyslegacy",
    "structure.oebin": "openephysbinary",
    "experiment*/recording*/structure.oebin": "openephysbinary",
    "Record Node*/experiment*/recording*/structure.oebin": "openephysbinary",
    "Record Node*/*.continuous": "openephyslegacy",
    "*.ap.meta": "spikeglx",
    "*_imec*/*.ap.meta": "spikeglx",
    "*.ncs": "neuralynx",
    "*.tsq": "tdt",
    "raw.mda": "mda",
}


def guess_format(path: Path) -> str | None:
    if path.name.endswith(".raw.h5"):
        return "maxwell"
    if path.is_dir() and path.suffix != ".zarr":
        return next((name for pattern, name in _BY_CONTENT.items() if any(path.glob(pattern))), None)
    if path.suffix in (".bin", ".meta") and path.with_suffix(".meta").exists():
        return "spikeglx"
    return _BY_SUFFIX.get(path.suffix.lower())


def _choose_stream(streams: list[tuple[str, str]], wanted: str | None, path: Path) -> str:
    """The id of the stream named, of the only one, or of the only action-potential one."""
    chosen = [pair for pair in streams if wanted in pair or (wanted is None and len(streams) == 1)]
    chosen = chosen or [
        pair
        for pair in streams
        if wanted is None and (pair[0].lower().endswith((".ap", "-ap")) or "amplifier" in pair[0])
    ]
    if len(chosen) != 1:
        raise InputError(f"{path} has the streams {[name for name, _ in streams]}. Choose one with --stream.")
    return chosen[0][1]


@dataclass(frozen=True)
class Reader:
    format: str | None = None
    stream: str | None = None
    probe: Path | None = None
    rate_hz: float | None = None
    channels: int | None = None
    dtype: str | None = None

    def open(self, path: Path) -> BaseRecording:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        path, raw = path.resolve(), (self.rate_hz, self.channels, self.dtype) != (None, None, None)
        name = self.format or guess_format(path) or ("binary" if raw else None)
        if name is None:
            raise InputError(
                f"The format of {path} cannot be told from its name. Give --format, one of: {', '.join(_readers())}."
            )
        if raw and name != "binary":
            raise InputError(
                f"--rate, --channels and --dtype are for raw binary, but {path} is {name}. "
                "Leave them out, or add --format binary."
            )
        try:
            recording = self._binary(path) if name == "binary" else self._formatted(path, name.lower())
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path} could not be read as {name} ({error!r:.400}). Check the file, --format and --stream."
            ) from None
        if not isinstance(recording, BaseRecording):
            raise InputError(f"{path} holds a {type(recording).__name__}, not a recording. Name the recording.")
        return recording if self.probe is None else attach_probe(recording, read_probe(self.probe))

    def streams(self, path: Path) -> list[str | None]:
        """The names of all streams, such as the wells of a MaxWell plate."""
        try:
            return list(_readers()[self.format or guess_format(path) or ""].get_streams(path)[0])
        except Exception as error:
            raise InputError(f"The streams of {path} could not be listed ({error!r:.200}). Check --format.") from None

    def _binary(self, path: Path) -> BaseRecording:
        if self.rate_hz is None or self.channels is None or self.dtype is None or self.channels < 1:
            raise InputError(
                f"{path} is raw binary. Give its --rate, --channels and --dtype, "
                "such as --rate 30000 --channels 4 --dtype int16."
            )
        frame_bytes = self.channels * np.dtype(self.dtype).itemsize
        if (size := path.stat().st_size) % frame_bytes or not size:
            raise InputError(
                f"{path} has {size} bytes, which is not a whole number of samples of {frame_bytes} bytes. "
                "Check --channels and --dtype."
            )
        return read_binary(path, sampling_frequency=self.rate_hz, num_channels=self.channels, dtype=self.dtype)

    def _formatted(self, path: Path, name: str) -> Any:
        if name in ("spikeinterface", "binaryfolder", "zarr"):
            return load(path)
        readers, stream = _readers(), self.stream
        if name == "openephys":
            name = "openephyslegacy" if any(path.rglob("*.continuous")) else "openephysbinary"
        if name not in readers:
            raise InputError(f"Unknown --format {name!r}. The choices are: {', '.join(readers)}.")
        if name == "spikeglx" and path.is_file():
            path, stream = path.parent, stream or ".".join(path.name.split(".")[-3:-1])
        reader = readers[name]
        if hasattr(reader, "get_streams"):
            return reader(path, stream_id=_choose_stream(list(zip(*reader.get_streams(path))), stream, path))
        keyword = next(
            (
                key
                for key in ("electrical_series_path", "stream_name", "stream_id")
                if key in inspect.signature(reader).parameters
            ),
            None,
        )
        if stream is not None and keyword is None:
            raise InputError(f"The {name} format has no streams. Leave out --stream.")
        return reader(
            path, **({} if stream is None or keyword is None else {keyword: int(stream) if name == "mcsh5" else stream})
        )


def _readers() -> dict[str, Any]:
    from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict

    return {
        name: reader for name, reader in sorted(recording_extractor_full_dict.items()) if name not in ("numpy", "ibl")
    }
