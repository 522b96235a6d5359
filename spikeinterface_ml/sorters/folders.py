"""Keeping an earlier result until the run that replaces it has finished.

SpikeInterface deletes the earlier folder before it has even checked the parameters.
"""

import json
import shutil
from pathlib import Path

from ..core.errors import InputError

_OWN_FILES = ("spikeinterface_params.json", "spikeinterface_recording.json", "sorter_output")


def _earlier(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.previous")


def is_finished(folder: Path) -> bool:
    """SpikeInterface writes its log last."""
    try:
        succeeded = json.loads((folder / "spikeinterface_log.json").read_text("utf-8"))["error"] is False
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return succeeded and (folder / "sorter_output" / "sorting").is_dir()


def is_sorter_folder(folder: Path) -> bool:
    return any((folder / name).exists() for name in _OWN_FILES)


def check_not_inside(recording_path: Path, folder: Path) -> None:
    if recording_path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"The recording lies inside {folder}, which would be replaced. Choose another --output.")


def set_aside(folder: Path) -> None:
    is_empty = not any(folder.iterdir())
    if not is_empty and not is_sorter_folder(folder):
        raise InputError(
            f"{folder} holds other files than a sorter's output, and is not removed. Choose another folder."
        )
    earlier = _earlier(folder)
    if earlier.exists() and not is_sorter_folder(earlier):
        raise InputError(
            f"{earlier} is in the way of keeping the earlier result safe. Move it, or choose another folder."
        )
    was_killed = earlier.exists() and not is_finished(folder)
    if is_empty or was_killed:
        shutil.rmtree(folder)
        return
    shutil.rmtree(earlier, ignore_errors=True)
    folder.rename(earlier)


def put_back(folder: Path, *, keep_failed: bool) -> None:
    """After a failure. The failed run's log stays only where there is no earlier result to return to."""
    restore = is_sorter_folder(_earlier(folder))
    if restore or not keep_failed:
        shutil.rmtree(folder, ignore_errors=True)
    if restore:
        _earlier(folder).rename(folder)


def drop_earlier(folder: Path) -> None:
    if is_sorter_folder(_earlier(folder)):
        shutil.rmtree(_earlier(folder))
