"""Sorting many recordings with one set of parameters, and skipping those that are done."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

from spikeinterface.core import BaseRecording, load
from spikeinterface.sorters import run_sorter_jobs

from .._methods import model_type, params_type
from ..core.errors import InputError, last_error_line
from ..core.params import JOB_NAMES
from ..core.storage import read_model
from ..signal.periods import blind_periods
from .engines import Engine
from .folders import is_finished
from .tasks import Task


def _check_same_signal(folder: Path, recording: BaseRecording) -> None:
    """Folders are named after their recordings, and another animal's or another probe's may have had that name."""
    from ..signal.calibration import fingerprint

    results = folder / "sorter_output"
    if not (results / "sorting").exists():
        return
    try:
        earlier = json.loads((results / "model" / "model.json").read_text("utf-8"))["calibration"]["fingerprint"]
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{folder} holds a sort whose model is missing or damaged, so it may be another recording's. "
            "Choose another --output, or move that folder away."
        ) from None
    if earlier != fingerprint(recording):
        raise InputError(
            f"{folder} holds the sort of another recording, stream or choice of channels. Choose another --output, "
            "or move that folder away."
        )


class Batch:
    def __init__(self, sorter: str, settings: dict[str, Any], output: Path) -> None:
        self._sorter = sorter
        self._settings = settings
        self._params = params_type(sorter).resolve(settings)
        self.output = output.resolve()

    def _is_done(self, folder: Path, recording: BaseRecording) -> bool:
        """Whole, and finished with the same parameters, channels and blind periods."""
        # Imported here, so that the command line starts without numba.
        from ..signal.calibration import microvolts_per_unit
        from ..signal.geometry import channel_groups, read_layout

        if not is_finished(folder):
            return False
        try:
            stored, arrays = read_model(folder / "sorter_output" / "model", (self._sorter,))
            earlier = json.loads((folder / "spikeinterface_params.json").read_text("utf-8"))["sorter_params"]
            load(folder / "sorter_output" / "sorting")
        except (OSError, ValueError, KeyError):
            return False
        params = self._params.model_dump(mode="json")
        microvolts = microvolts_per_unit(recording)
        signal = {
            "microvolts_per_unit": None if microvolts is None else microvolts.tolist(),
            "rate_hz": recording.sampling_frequency,
            "positions_um": read_layout(recording).positions_um.tolist(),
            "groups": channel_groups(recording).tolist(),
        }
        return (
            all(earlier.get(name) == value for name, value in params.items() if name not in JOB_NAMES)
            and all(stored["calibration"][name] == value for name, value in signal.items())
            and arrays["blind"].tolist() == blind_periods(recording, self._params).tolist()
        )

    def _sort(self, task: Task, engine: Engine) -> Literal["skipped", "sorted"]:
        folder = self.output / task.name
        _check_same_signal(folder, task.recording)
        if self._is_done(folder, task.recording):
            return "skipped"
        job = {
            "sorter_name": self._sorter,
            "recording": task.recording,
            "folder": folder,
            "remove_existing_folder": True,
        }
        # One call for each job, because run_sorter_jobs stops at its first failure.
        run_sorter_jobs([job | self._settings], engine=engine.name, engine_kwargs=engine.options)
        if not is_finished(folder):
            raise InputError(f"The worker finished, but {folder} is not here. Use a folder that all machines share.")
        return "sorted"

    def run(self, tasks: list[Task], engine: Engine, *, on_finished: Callable[[Task], Any]) -> None:
        """Fills in each task's outcome. One failure does not stop the others."""

        def run_task(task: Task) -> None:
            if task.recording is not None:
                try:
                    task.outcome = self._sort(task, engine)
                except Exception as error:
                    task.message = last_error_line(error)
            on_finished(task)

        model_type(self._sorter)  # imported once, before the threads start
        if engine.jobs_at_a_time == 1:
            for task in tasks:
                run_task(task)
            return
        pool = ThreadPoolExecutor(engine.jobs_at_a_time)
        try:
            list(pool.map(run_task, tasks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def outcome_of(self, task: Task) -> dict[str, Any]:
        """A row of the table of outcomes."""
        from ..units.quality import without_unsorted

        row = {
            "name": task.name,
            "outcome": task.outcome,
            "units": None,
            "spikes": None,
            "message": task.message,
            "path": str(task.path),
        }
        if task.outcome == "failed":
            return row
        sorting = load(self.output / task.name / "sorter_output" / "sorting")
        notes = sorting.get_annotation("spikeinterface_ml")["notes"]
        return {
            **row,
            "units": without_unsorted(sorting).get_num_units(),
            "spikes": len(sorting.to_spike_vector()),
            "message": " ".join(notes),
        }
