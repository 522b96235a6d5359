"""Finding the recordings in folders and lists."""

from pathlib import Path

from ..core.errors import InputError
from .formats import guess_format
from .text import read_text


def _listed_in(text_file: Path) -> list[Path]:
    lines = [line.strip().strip('"') for line in read_text(text_file).split("\n")]
    return [text_file.parent / line for line in lines if line and not line.startswith("#")]


def _recordings_in(folder: Path, pattern: str | None, output: Path) -> list[Path]:
    entries = [
        entry for entry in sorted(folder.glob(pattern or "*")) if not entry.resolve().is_relative_to(output.resolve())
    ]
    if not pattern:
        entries = [entry for entry in entries if guess_format(entry) and not entry.name.startswith(".")]
    if not entries:
        raise InputError(f"{folder} holds no recording of a known type. Select them with --pattern, such as '*.h5'.")
    return entries


def find_recordings(paths: list[Path], *, pattern: str | None, output: Path) -> list[Path]:
    """Each path is a recording, a folder of them, or a .txt file that lists them. None is taken from `output`."""
    found = []
    for path in paths:
        if path.is_file() and path.suffix.lower() == ".txt":
            found += _listed_in(path)
        elif path.is_dir() and (pattern or guess_format(path) is None):
            found += _recordings_in(path, pattern, output)
        else:
            found.append(path)
    return list(dict.fromkeys(path.resolve() for path in found))
