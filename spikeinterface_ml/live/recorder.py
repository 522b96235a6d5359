"""Saving spikes as they come, in a folder that SpikeInterface can load at any moment."""

import csv
import io
import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import logger
from ..core.outputs import Kind, Output
from ..core.releases import without_provenance_warning
from ..core.spike_trains import sorting_of
from ..core.storage import write_whole
from ..rt_sort.model import RTSortModel
from .trigger import Pulse, Trigger

LIVE_FOLDER = Kind("live", marker="sorting")
# The header of a .npy file: this mark, two bytes for the length of the text, and the text.
_NPY_MARK = b"\x93NUMPY\x01\x00"
_HEADER_BYTES = 256  # fixed, so that the count can be rewritten in place
_INFO_FILE = "numpysorting_info.json"
_LAST_TRIES = 40
_RETRY_S = 0.05


class Recorder:
    """Appends to the sorting's spikes.npy and only then raises the count in its header, so a kill breaks nothing."""

    def __init__(self, folder: Path, model: RTSortModel, trigger: Trigger | None) -> None:
        nothing = np.empty(0, np.int64)
        empty = sorting_of(
            nothing, nothing, rate_hz=model.sampling_frequency, num_units=len(model.unit_ids), num_segments=1
        )
        self._properties = model._unit_properties()
        for name, values in self._properties.items():
            empty.set_property(name, values)
        self._dtype = empty.to_spike_vector().dtype
        self._count = 0
        self._segments = 1
        self._new_unit_count = 0
        self._waiting: list[np.ndarray] = []
        self._unwritten_status: dict[str, Any] | None = None
        self._pulses = [] if trigger is None else trigger.pulses
        self._pulse_count = len(self._pulses)
        with ExitStack() as resources:
            output = resources.enter_context(Output(folder, LIVE_FOLDER))  # locked until `close`
            if trigger is not None:
                (output.scratch / "pulses.csv").write_text(",".join(Pulse._fields) + "\n")
            model.save(output.scratch / "model")
            with without_provenance_warning():
                empty.save(folder=output.scratch / "sorting")
            (output.scratch / "sorting" / "spikes.npy").write_bytes(self._header())
            output.publish()
            self._folder = output.path
            self._file = resources.enter_context((self._folder / "sorting" / "spikes.npy").open("r+b"))
            self._resources = resources.pop_all()

    def _header(self) -> bytes:
        text = repr({"descr": self._dtype.descr, "fortran_order": False, "shape": (self._count,)})
        size = _HEADER_BYTES - len(_NPY_MARK) - 2
        return _NPY_MARK + size.to_bytes(2, "little") + text.ljust(size - 1).encode() + b"\n"

    def add(self, spikes: np.ndarray) -> None:
        self._waiting.append(spikes)

    def _change_json(self, name: str, **changes: Any) -> None:
        path = self._folder / "sorting" / name
        write_whole(path, json.dumps(json.loads(path.read_text()) | changes).encode())

    def _set_new_units(self, new_units: list[dict[str, Any]]) -> None:
        """SpikeInterface refuses a property of the wrong length, so there are none while the units change."""
        self._change_json("si_folder.json", properties={})  # copies of some of the files below
        paths = {name: self._folder / "sorting" / "properties" / f"{name}.npy" for name in self._properties}
        for path in paths.values():
            path.unlink(missing_ok=True)
        self._change_json(_INFO_FILE, unit_ids=list(range(new_units[-1]["unit_index"] + 1)))
        for name, values in self._properties.items():
            added = [unit["group" if name == "group" else "main_channel_id"] for unit in new_units]
            content = io.BytesIO()
            np.save(content, np.r_[values, np.array(added)])
            write_whole(paths[name], content.getvalue(), sync=False)
        self._new_unit_count = len(new_units)

    def _append_waiting(self) -> None:
        spikes = np.concatenate(self._waiting)[list(self._dtype.names)].astype(self._dtype)
        segments = int(spikes["segment_index"][-1]) + 1
        if segments > self._segments:
            self._change_json(_INFO_FILE, num_segments=segments)
            self._segments = segments
        self._file.seek(_HEADER_BYTES + self._count * self._dtype.itemsize)
        self._file.write(spikes.tobytes())
        self._file.seek(0)
        # In one statement, so that Ctrl-C in between cannot make the last write repeat these spikes.
        self._count, self._waiting = self._count + len(spikes), []
        self._file.write(self._header())
        self._file.flush()

    def _append_pulses(self) -> None:
        pulses = self._pulses[self._pulse_count :]
        with (self._folder / "pulses.csv").open("a") as file:
            csv.writer(file, lineterminator="\n").writerows(pulses)
        self._pulse_count += len(pulses)

    def _write_sorting(self, status: dict[str, Any]) -> None:
        if len(status["new_units"]) > self._new_unit_count:
            self._set_new_units(status["new_units"])
        if self._waiting:
            self._append_waiting()

    def write(self, status: dict[str, Any]) -> None:
        """Windows refuses to replace a file that another program has open. That file then waits for the next call."""
        steps: list[Callable[[], None]] = [partial(self._write_sorting, status)]
        if len(self._pulses) > self._pulse_count:
            steps.append(self._append_pulses)
        steps.append(
            partial(write_whole, self._folder / "live.json", json.dumps(status, indent=1).encode(), sync=False)
        )
        self._unwritten_status = None
        for step in steps:
            try:
                step()
            except PermissionError:
                self._unwritten_status = status

    def close(self) -> None:
        for _ in range(_LAST_TRIES):
            if self._unwritten_status is None:
                break
            time.sleep(_RETRY_S)
            self.write(self._unwritten_status)
        if self._unwritten_status is not None:
            logger.warning("Another program holds a file in %s open, so that file is out of date.", self._folder)
        self._resources.close()
