"""Opening spike times that a user brings."""

from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, load
from spikeinterface.sorters import read_sorter_folder

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, sorting_of
from ..signal.periods import TIME_COLUMN, split_by_segment, to_samples
from .tables import read_table


def _table_sorting(path: Path, recording: BaseRecording) -> BaseSorting:
    table = read_table(path, TIME_COLUMN, text=("unit", "unit_id"))
    names, units = np.unique(
        table.get("unit", table.get("unit_id", np.zeros(len(table["time_s"]), int))), return_inverse=True
    )
    times = np.zeros(len(units), np.int64)
    for segment, rows in enumerate(split_by_segment(table, recording.get_num_segments(), str(path))):
        samples = to_samples(recording, segment, table["time_s"][rows, None], str(path))[:, 0]
        times[rows] = samples.clip(max=recording.get_num_samples(segment) - 1) + segment * SEGMENT_GAP
    return sorting_of(
        times, units, recording.sampling_frequency, len(names), recording.get_num_segments()
    ).rename_units(names)


def _phy_sorting(folder: Path, recording: BaseRecording) -> BaseSorting:
    """SpikeInterface's reader runs the folder's params.py; this one takes the rate from the recording."""
    import pandas as pd

    times, clusters = (np.load(folder / f"spike_{name}.npy").ravel().astype(np.int64) for name in ("times", "clusters"))
    columns = {
        name: pd.read_csv(path, sep="\t", index_col=0).iloc[:, 0]
        for name in ("group", "kind")
        if (path := folder / f"cluster_{name}.tsv").exists()
    }
    if "group" in columns:
        keep = ~np.isin(clusters, columns["group"].index[columns["group"] == "noise"])
        times, clusters = times[keep], clusters[keep]
    starts = np.cumsum(
        [0, *(recording.get_num_samples(segment) for segment in range(recording.get_num_segments() - 1))]
    )
    segments, (names, units) = np.searchsorted(starts, times, "right") - 1, np.unique(clusters, return_inverse=True)
    sorting = sorting_of(
        times - starts[segments] + segments * SEGMENT_GAP, units, recording.sampling_frequency, len(names), len(starts)
    )
    if "kind" in columns:
        sorting.set_property("kind", columns["kind"].reindex(names).fillna("other").to_numpy(str))
    return sorting.rename_units(names)


def read_labels(path: Path, recording: BaseRecording) -> BaseSorting:
    """A sorter's folder, a saved sorting, a Phy folder without its noise clusters, or a table of times."""
    if not path.is_dir():
        return _table_sorting(path, recording)
    try:
        if (path / "spike_times.npy").exists():
            return _phy_sorting(path, recording)
        if (path / "spikeinterface_log.json").exists():
            return read_sorter_folder(path, register_recording=False)
        return load(path)
    except Exception as error:
        raise InputError(
            f"{path} could not be read ({error!r:.300}). Name a sorting, a Phy folder or a table of times."
        ) from None
