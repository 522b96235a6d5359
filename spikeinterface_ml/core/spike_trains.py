"""Sorted spike trains: their coincidences, and their conversion to and from sortings."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting

from .releases import numpy_sorting

SEGMENT_GAP = 2**40
_SPIKE = np.dtype([("sample_index", "int64"), ("unit_index", "int64"), ("segment_index", "int64")])


class DetectionScores(NamedTuple):
    precision: float
    recall: float
    f1: float


def count_pairs(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """Pairs in which the spike of `second` comes from `low` to just under `high` after that of `first`."""
    return int((second.searchsorted(first + high) - second.searchsorted(first + low)).sum())


def nearest_index(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the index of the nearest of the sorted `others`, which must not be empty."""
    after = np.searchsorted(others, times).clip(0, len(others) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(others[before] - times) <= np.abs(others[after] - times), before, after)


def nearest_offsets(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the nearest of the sorted `others` minus that time; infinite if there are none."""
    if not len(others):
        return np.full(len(times), np.inf)
    return others[nearest_index(times, others)] - times


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of all pairs that are at most `reach` apart. `second` must be sorted."""
    starts = np.searchsorted(second, first - reach)
    stops = np.searchsorted(second, first + reach, "right")
    in_first = np.repeat(np.arange(len(first)), stops - starts)
    nth_partner = np.arange(len(in_first)) - np.searchsorted(in_first, in_first)
    return in_first, starts[in_first] + nth_partner


def match_events(first: np.ndarray, second: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of one-to-one pairs, closest first. `second` must be sorted."""
    in_first, in_second = pairs_within(first, second, tolerance)
    order = np.argsort(np.abs(first[in_first] - second[in_second]), kind="stable")
    partners = np.full(len(first), -1)
    is_taken = np.zeros(len(second), dtype=bool)
    for event, partner in zip(in_first[order].tolist(), in_second[order].tolist()):
        if partners[event] < 0 and not is_taken[partner]:
            partners[event] = partner
            is_taken[partner] = True
    matched = np.flatnonzero(partners >= 0)
    return matched, partners[matched]


def precision_recall_f1(*, hits: int, found: int, true: int) -> DetectionScores:
    return DetectionScores(
        precision=hits / max(found, 1), recall=hits / max(true, 1), f1=2 * hits / max(found + true, 1)
    )


def split_by_unit(times: np.ndarray, units: np.ndarray, *, unit_count: int) -> list[np.ndarray]:
    """Each unit's times, in order."""
    order = np.lexsort((times, units))
    return np.split(times[order], np.searchsorted(units[order], np.arange(1, unit_count + 1)))[:-1]


def timeline_trains(sorting: BaseSorting) -> list[np.ndarray]:
    """Each unit's spikes as one sorted train, in which segments lie SEGMENT_GAP samples apart."""
    spikes = sorting.to_spike_vector()
    times = spikes["sample_index"] + spikes["segment_index"] * SEGMENT_GAP
    return split_by_unit(times, spikes["unit_index"], unit_count=sorting.get_num_units())


def sorting_of(
    times: np.ndarray, units: np.ndarray, *, rate_hz: float, num_units: int, num_segments: int
) -> NumpySorting:
    """From times on that timeline, in any order. Unit ids run from 0."""
    order = np.lexsort((units, times))
    spikes = np.empty(len(times), _SPIKE)
    spikes["segment_index"], spikes["sample_index"] = np.divmod(times[order], SEGMENT_GAP)
    spikes["unit_index"] = units[order]
    return numpy_sorting(spikes, rate_hz=rate_hz, unit_ids=np.arange(num_units), num_segments=num_segments)


def sorting_of_trains(trains: list[np.ndarray], *, like: BaseSorting) -> NumpySorting:
    """The reverse of `timeline_trains`, with the rate and the segments of another sorting."""
    return sorting_of(
        np.concatenate([np.empty(0, np.int64), *trains]),
        np.repeat(np.arange(len(trains)), [len(train) for train in trains]),
        rate_hz=like.sampling_frequency,
        num_units=len(trains),
        num_segments=like.get_num_segments(),
    )
