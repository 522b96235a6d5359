"""Sorted spike trains: their coincidences, and their conversion to and from sortings."""

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting

SEGMENT_GAP = 2**40


def count_pairs(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """Pairs in which the spike of `second` comes from `low` to just under `high` after that of `first`."""
    return int((np.searchsorted(second, first + high) - np.searchsorted(second, first + low)).sum())


def nearest_index(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the index of the nearest of the sorted `others`, which must not be empty."""
    after = np.searchsorted(others, times).clip(0, len(others) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(others[before] - times) <= np.abs(others[after] - times), before, after)


def nearest_offsets(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the nearest of the sorted `others` minus that time; infinite if there are none."""
    return others[nearest_index(times, others)] - times if len(others) else np.full(len(times), np.inf)


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of all pairs that are at most `reach` apart. `second` must be sorted."""
    low, high = np.searchsorted(second, first - reach), np.searchsorted(second, first + reach, "right")
    rows = np.repeat(np.arange(len(first)), high - low)
    return rows, low[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)


def match_events(first: np.ndarray, second: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of one-to-one pairs, closest first. `second` must be sorted."""
    rows, columns = pairs_within(first, second, tolerance)
    partners, taken = np.full(len(first), -1), np.zeros(len(second), dtype=bool)
    order = np.argsort(np.abs(first[rows] - second[columns]), kind="stable")
    for row, column in zip(rows[order].tolist(), columns[order].tolist()):
        if partners[row] < 0 and not taken[column]:
            partners[row], taken[column] = column, True
    return np.flatnonzero(partners >= 0), partners[partners >= 0]


def precision_recall_f1(hits: int, found: int, true: int) -> tuple[float, float, float]:
    return hits / max(found, 1), hits / max(true, 1), 2 * hits / max(found + true, 1)


def timeline_trains(sorting: BaseSorting) -> list[np.ndarray]:
    """Each unit's spikes as one sorted train, in which segments lie SEGMENT_GAP samples apart."""
    spikes = sorting.to_spike_vector()
    times = spikes["sample_index"] + spikes["segment_index"] * SEGMENT_GAP
    order = np.lexsort((times, spikes["unit_index"]))
    bounds = np.searchsorted(spikes["unit_index"][order], np.arange(1, sorting.get_num_units() + 1))
    return np.split(times[order], bounds)[:-1]


def sorting_of(times: np.ndarray, units: np.ndarray, rate_hz: float, num_units: int, num_segments: int) -> NumpySorting:
    """From times on that timeline, in any order. Unit ids run from 0."""
    order = np.lexsort((units, times))
    spikes = np.empty(len(times), [("sample_index", "int64"), ("unit_index", "int64"), ("segment_index", "int64")])
    spikes["segment_index"], spikes["sample_index"] = np.divmod(times[order], SEGMENT_GAP)
    spikes["unit_index"] = units[order]
    return NumpySorting(spikes, rate_hz, np.arange(num_units), num_segments)
