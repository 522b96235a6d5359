"""Saving spikes as they come, in a folder that SpikeInterface can load at any moment."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..core.spike_trains import sorting_of
from ..core.storage import check_free, whole_folder, write_whole
from ..rt_sort.model import RTSortModel

# The header of a .npy file: this mark, two bytes for the length of the text, and the text.
_NPY_MARK = b"\x93NUMPY\x01\x00"
_HEADER_BYTES = 256  # fixed, so that the count can be rewritten in place


class Recorder:
    """Appends to the sorting's spikes.npy and only then raises the count in its header, so a kill breaks nothing."""

    def __init__(self, folder: Path, model: RTSortModel) -> None:
        check_free(folder)
        nothing = np.empty(0, np.int64)
        empty = sorting_of(
            nothing, nothing, rate_hz=model.sampling_frequency, num_units=len(model.unit_ids), num_segments=1
        )
        for name, values in model._unit_properties().items():
            empty.set_property(name, values)
        self._folder = folder
        self._dtype = empty.to_spike_vector().dtype
        self._count = 0
        self._segments = 1
        self._waiting: list[np.ndarray] = []
        with whole_folder(folder) as scratch:
            model.save(scratch / "model")
            empty.save(folder=scratch / "sorting")
            (scratch / "sorting" / "spikes.npy").write_bytes(self._header())
        self._file = (folder / "sorting" / "spikes.npy").open("r+b")

    def _header(self) -> bytes:
        text = repr({"descr": self._dtype.descr, "fortran_order": False, "shape": (self._count,)})
        size = _HEADER_BYTES - len(_NPY_MARK) - 2
        return _NPY_MARK + size.to_bytes(2, "little") + text.ljust(size - 1).encode() + b"\n"

    def add(self, spikes: np.ndarray) -> None:
        self._waiting.append(spikes)

    def _set_segments(self, segments: int) -> None:
        path = self._folder / "sorting" / "numpysorting_info.json"
        write_whole(path, json.dumps({**json.loads(path.read_text()), "num_segments": segments}).encode())
        self._segments = segments

    def _append_waiting(self) -> None:
        spikes = np.concatenate(self._waiting)[list(self._dtype.names)].astype(self._dtype)
        segments = int(spikes["segment_index"][-1]) + 1
        if segments > self._segments:
            self._set_segments(segments)
        self._file.seek(_HEADER_BYTES + self._count * self._dtype.itemsize)
        self._file.write(spikes.tobytes())
        self._file.seek(0)
        # In one statement, so that Ctrl-C in between cannot make the last write repeat these spikes.
        self._count, self._waiting = self._count + len(spikes), []
        self._file.write(self._header())
        self._file.flush()

    def write(self, status: dict[str, Any]) -> None:
        if self._waiting:
            self._append_waiting()
        write_whole(self._folder / "live.json", json.dumps(status, indent=1).encode(), sync=False)

    def close(self) -> None:
        self._file.close()
