"""Finding the recordings in folders and lists."""

import os
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from .formats import guess_format
from .text import read_text

_SEARCHED_LEVELS = 3  # as in mouse/session/ephys/recording


class Listing(NamedTuple):
    recordings: list[Path]
    passed_over: dict[Path, str]  # with the reason


def _why_no_recording(entry: Path, name: str | None) -> str | None:
    if entry.name.startswith("."):
        return "hidden"
    if name is None:
        return "not a recording of a known type"
    if (entry / "numpysorting_info.json").exists():
        return "a sorting"
    if name == "axona" and entry.suffix != ".set":
        return f"read with {entry.with_suffix('.set').name}"
    return None


def recordings_below(folder: Path, levels: int = _SEARCHED_LEVELS) -> list[Path]:
    """Those in a folder that is not itself a recording, and in its subfolders."""
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError:
        return []
    found = []
    for entry in entries:
        name = guess_format(entry)
        if _why_no_recording(entry, name) is None:
            found.append(entry)
        elif entry.is_dir() and levels > 1:
            found += recordings_below(entry, levels - 1)
    return found


def format_of_all(recordings: list[Path]) -> str | None:
    """The format, if they are read as one: a single recording, or the gates of SpikeGLX's runs."""
    names = {guess_format(path) for path in recordings}
    if names == {"spikeglx"} or (len(recordings) == 1 and names != {"binary"}):
        return names.pop()
    return None


def _why_passed_over(entry: Path) -> str | None:
    name = guess_format(entry)
    if name is None and entry.is_dir() and not entry.name.startswith("."):
        below = recordings_below(entry)
        if below and format_of_all(below) is None:
            return f"a folder with {len(below)} possible recordings; name it to sort them"
        name = format_of_all(below)
    return _why_no_recording(entry, name)


def _listed_in(text_file: Path) -> list[Path]:
    lines = [line.strip().strip('"') for line in read_text(text_file).split("\n")]
    paths = [text_file.parent / os.path.expanduser(line) for line in lines if line and not line.startswith("#")]
    if not paths:
        raise InputError(f"{text_file} lists no recording. Write one path on each line.")
    return paths


def _recordings_in(folder: Path, pattern: str | None, output: Path) -> Listing:
    def matching(glob: str) -> list[Path]:
        return [entry for entry in sorted(folder.glob(glob)) if not entry.resolve().is_relative_to(output.resolve())]

    if pattern:
        recordings = matching(pattern)
        used = {folder / recording.relative_to(folder).parts[0] for recording in recordings}
        passed_over = {entry: "not matched by --pattern" for entry in matching("*") if entry not in used}
    else:
        reasons = {entry: _why_passed_over(entry) for entry in matching("*")}
        recordings = [entry for entry, reason in reasons.items() if reason is None]
        passed_over = {entry: reason for entry, reason in reasons.items() if reason is not None}
    if not recordings:
        raise InputError(
            f"{folder} holds no recording of a known type. Select them with --pattern, such as '*.h5' or '*/day*'."
        )
    return Listing(recordings, passed_over)


def find_recordings(paths: list[Path], *, pattern: str | None, output: Path) -> Listing:
    """Each path is a recording, a folder of them, or a .txt file that lists them. None is taken from `output`."""
    found = []
    passed_over: dict[Path, str] = {}
    for path in paths:
        if path.is_file() and path.suffix.lower() == ".txt":
            found += _listed_in(path)
        elif path.is_dir() and (pattern or guess_format(path) is None):
            listing = _recordings_in(path, pattern, output)
            found += listing.recordings
            passed_over |= listing.passed_over
        else:
            found.append(path)
    recordings = list(dict.fromkeys(path.resolve() for path in found))
    return Listing(recordings, {path: why for path, why in passed_over.items() if path.resolve() not in recordings})
