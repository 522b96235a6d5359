"""Neuralynx and Blackrock, whose samples have time stamps. A pause or a dropped record starts a new segment."""

from functools import partial
from pathlib import Path
from typing import Any

from ..streams import MIN_RATE_HZ, Stream
from .readers import neo_streams, reader_of, taken_by

_GAP_TOLERANCE_MS = 0.2  # above the stamps' jitter of a sample or two. Spikes after a shorter gap are that much early.
_NEURALYNX_SUFFIXES = (".ncs", ".nev", ".nse", ".nst", ".ntt", ".nvt")


def _split_at_gaps(reader: Any, options: dict[str, Any]) -> dict[str, Any]:
    if "strict_gap_mode" in options:  # the older way, which splits at gaps too
        return options
    return taken_by(reader, {"gap_tolerance_ms": _GAP_TOLERANCE_MS}) | options


def _is_fast_signal(path: Path) -> bool:
    from neo.rawio.neuralynxrawio.nlxheader import NlxHeader

    return path.suffix.lower() == ".ncs" and NlxHeader(str(path))["sampling_rate"] >= MIN_RATE_HZ


def neuralynx_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    """Of a folder, or of one channel's file."""
    reader = reader_of("neuralynx", options)
    options = _split_at_gaps(reader, options)
    folder = path if path.is_dir() else path.parent
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _NEURALYNX_SUFFIXES]

    def without(excluded: list[Path]) -> list[Stream]:
        return neo_streams(reader, folder, {"exclude_filename": [file.name for file in excluded], **options})

    if path.is_file():
        return without([file for file in files if file != path])
    try:
        return neo_streams(reader, folder, options)
    except Exception:
        # Neo wants the same gaps in all files, but a slow channel drops its own records.
        if not any(map(_is_fast_signal, files)):
            raise
        return without([file for file in files if not _is_fast_signal(file)])


def blackrock_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    reader = reader_of("blackrock", options)
    options = _split_at_gaps(reader, options)
    if not path.suffix.startswith(".ns"):
        return neo_streams(reader, path, options)
    number = path.suffix[-1]  # listing would read the files of the other rates too
    return [Stream(f"nsx{number}", partial(reader, path, stream_id=number, **options), id=number)]
