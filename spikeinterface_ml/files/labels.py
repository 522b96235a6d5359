"""Opening spike times that a user brings."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, load
from spikeinterface.sorters import read_sorter_folder

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, sorting_of
from .tables import SEGMENT_COLUMN, read_table
from .times import TIME_COLUMN, split_by_segment, to_samples

_UNIT_COLUMNS = {"unit": ("units",), "unit_id": ("unit_ids",), "cluster": ("cluster_id",)}  # the first present counts


def _labelled_sorting(times: np.ndarray, labels: np.ndarray, recording: BaseRecording) -> BaseSorting:
    """From timeline times, each with its unit's name."""
    names, units = np.unique(labels, return_inverse=True)
    sorting = sorting_of(
        times,
        units,
        rate_hz=recording.sampling_frequency,
        num_units=len(names),
        num_segments=recording.get_num_segments(),
    )
    return sorting.rename_units(names)


def _table_sorting(path: Path, recording: BaseRecording) -> BaseSorting:
    table = read_table(path, TIME_COLUMN, SEGMENT_COLUMN | _UNIT_COLUMNS, text=list(_UNIT_COLUMNS))
    times = np.zeros(len(table["time_s"]), np.int64)
    for segment, rows in enumerate(split_by_segment(table, num_segments=recording.get_num_segments(), name=str(path))):
        samples = to_samples(recording, segment, table["time_s"][rows, None], name=str(path))[:, 0]
        times[rows] = samples.clip(max=recording.get_num_samples(segment) - 1) + segment * SEGMENT_GAP
    labels = next((table[name] for name in _UNIT_COLUMNS if name in table), np.zeros(len(times), int))
    return _labelled_sorting(times, labels, recording)


def _phy_column(folder: Path, name: str) -> Any:
    """A pandas series by cluster id, or None."""
    import pandas as pd

    path = folder / f"cluster_{name}.tsv"
    return pd.read_csv(path, sep="\t", index_col=0).iloc[:, 0] if path.exists() else None


def _phy_sorting(folder: Path, recording: BaseRecording) -> BaseSorting:
    """SpikeInterface's reader runs the folder's params.py; this one takes the rate from the recording."""
    samples = np.load(folder / "spike_times.npy").ravel().astype(np.int64)
    clusters = np.load(folder / "spike_clusters.npy").ravel().astype(np.int64)
    verdicts = _phy_column(folder, "group")
    if verdicts is not None:
        is_noise = np.isin(clusters, verdicts.index[verdicts == "noise"])
        samples = samples[~is_noise]
        clusters = clusters[~is_noise]

    # Phy lays the segments end to end.
    lengths = [recording.get_num_samples(segment) for segment in range(recording.get_num_segments())]
    starts = np.cumsum([0, *lengths[:-1]])
    segments = np.searchsorted(starts, samples, "right") - 1
    sorting = _labelled_sorting(samples - starts[segments] + segments * SEGMENT_GAP, clusters, recording)

    kinds = _phy_column(folder, "kind")
    if kinds is not None:
        sorting.set_property("kind", kinds.reindex(sorting.unit_ids).fillna("other").to_numpy(str))
    return sorting


def _open_labels(path: Path, recording: BaseRecording) -> BaseSorting:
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


def read_labels(path: Path, recording: BaseRecording, units: list[str] | None = None) -> BaseSorting:
    """A sorter's folder, a saved sorting, a Phy folder without its noise clusters, or a table of times.

    `units` keeps only those, whatever their ``kind``.
    """
    sorting = _open_labels(path, recording)
    if units is None or not isinstance(sorting, BaseSorting):
        return sorting
    known = list(map(str, sorting.unit_ids))
    missing = sorted(set(units) - set(known))
    if missing:
        raise InputError(f"{path} has no units {missing}. Its units are {known[:30]}.")
    sorting = sorting.select_units(sorting.unit_ids[[known.index(name) for name in units]])
    if "kind" in sorting.get_property_keys():
        sorting.delete_property("kind")
    return sorting
