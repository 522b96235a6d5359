"""Saving spikes as they come, in a folder that SpikeInterface can load at any moment."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..core.spike_trains import sorting_of
from ..core.storage import check_free, whole_folder, write_whole
from ..rt_sort.model import RTSortModel

_HEADER_BYTES = 256


class Recorder:
    """Appends to the sorting's spikes.npy and only then raises the count in its header, so a kill breaks nothing."""

    def __init__(self, folder: Path, model: RTSortModel) -> None:
        check_free(folder)
        nothing = np.empty(0, np.int64)
        empty = sorting_of(nothing, nothing, model.sampling_frequency, len(model.unit_ids), 1)
        for name, values in model._unit_properties().items():
            empty.set_property(name, values)
        self._dtype, self._count, self._segments = empty.to_spike_vector().dtype, 0, 1
        with whole_folder(folder) as scratch:
            model.save(scratch / "model")
            empty.save(folder=scratch / "sorting")
            (scratch / "sorting" / "spikes.npy").write_bytes(self._header())
        self._folder, self._waiting = folder, list[np.ndarray]()
        self._file = (folder / "sorting" / "spikes.npy").open("r+b")

    def _header(self) -> bytes:
        text = repr({"descr": self._dtype.descr, "fortran_order": False, "shape": (self._count,)})
        size = _HEADER_BYTES - 10
        return b"\x93NUMPY\x01\x00" + size.to_bytes(2, "little") + text.ljust(size - 1).encode() + b"\n"

    def add(self, spikes: np.ndarray) -> None:
        self._waiting.append(spikes)

    def write(self, status: dict[str, Any]) -> None:
        if self._waiting:
            spikes = np.concatenate(self._waiting)[list(self._dtype.names)].astype(self._dtype)
            if (segments := int(spikes["segment_index"][-1]) + 1) > self._segments:
                path, self._segments = self._folder / "sorting" / "numpysorting_info.json", segments
                write_whole(path, json.dumps({**json.loads(path.read_text()), "num_segments": segments}).encode())
            self._file.seek(_HEADER_BYTES + self._count * self._dtype.itemsize)
            self._file.write(spikes.tobytes())
            self._file.seek(0)
            self._count, self._waiting = self._count + len(spikes), []
            self._file.write(self._header())
            self._file.flush()
        write_whole(self._folder / "live.json", json.dumps(status, indent=1).encode(), sync=False)

    def close(self) -> None:
        self._file.close()
