"""What a sorter's folder holds, as SpikeInterface reads it."""

import json
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from .._version import __version__
from ..core.outputs import Kind

LOG_FILE = "spikeinterface_log.json"
# The exports count as parts even where a run makes none: an earlier one would not belong to the new units.
SORTER_FOLDER = Kind(
    "sort",
    marker=LOG_FILE,
    parts=(
        LOG_FILE,
        "spikeinterface_params.json",
        "spikeinterface_recording.json",
        "spikeinterface_recording.pickle",
        "recording_attributes.json",
        "sorter_output",
        "report.html",
        "units.csv",
        "unit_changes.csv",
        "phy",
        "analyzer",
        "units.nwb",
    ),
)


def is_finished(folder: Path) -> bool:
    try:
        succeeded = json.loads((folder / LOG_FILE).read_text("utf-8"))["error"] is False
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return succeeded and (folder / "sorter_output" / "sorting").is_dir()


@contextmanager
def logged(folder: Path, sorter_name: str) -> Iterator[list[str]]:
    """Writes SpikeInterface's log of the block, with the lines that were added to the list."""
    lines: list[str] = []
    log: dict[str, Any] = {
        "sorter_name": sorter_name,
        "sorter_version": __version__,
        "datetime": datetime.now().isoformat(),
        "runtime_trace": lines,
    }
    start_s = time.perf_counter()
    try:
        yield lines
        log |= {"error": False, "run_time": time.perf_counter() - start_s}
    except BaseException:
        log |= {"error": True, "run_time": None, "error_trace": traceback.format_exc().splitlines()}
        raise
    finally:
        (folder / LOG_FILE).write_text(json.dumps(log, indent=4))
