"""Scoring complex spikes against labels."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from ..core.errors import InputError
from ..core.spike_trains import (
    SEGMENT_GAP,
    DetectionScores,
    match_events,
    pairs_within,
    precision_recall_f1,
    timeline_trains,
)
from ..signal.checks import check_same_clock
from ..signal.waveforms import complex_units
from ..units.quality import without_unsorted

_ASSOCIATION_MS = 10.0


class _BestUnit(NamedTuple):
    """A labelled cell, and the unit that has the highest F1 for it."""

    cell_id: Any
    unit_id: Any  # None if no unit has a hit
    true: np.ndarray
    found: np.ndarray
    true_hits: np.ndarray  # the indices of the matched events in each train
    found_hits: np.ndarray

    @property
    def scores(self) -> DetectionScores:
        return precision_recall_f1(hits=len(self.true_hits), found=len(self.found), true=len(self.true))


def _best_units(truth: BaseSorting, sorting: BaseSorting, tolerance_ms: float) -> Iterator[_BestUnit]:
    check_same_clock(sorting, truth)
    truth = complex_units(truth)
    sorting = without_unsorted(sorting)
    tolerance = tolerance_ms * truth.sampling_frequency / 1000
    units = [(None, np.empty(0, np.int64)), *zip(sorting.unit_ids.tolist(), timeline_trains(sorting))]
    for cell_id, true in zip(truth.unit_ids.tolist(), timeline_trains(truth)):
        options = [
            _BestUnit(cell_id, unit_id, true, found, *match_events(true, found, tolerance)) for unit_id, found in units
        ]
        yield max(options, key=lambda option: option.scores.f1)


def complex_spike_scores(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """For each labelled cell, its best unit's precision, recall and F1, with events matched one to one.

    ``onset_error_ms`` is the median distance of the hits from their onsets. ``double_counting`` is the mean number
    of that unit's detections within 10 ms of a label that has any; the ideal is 1.
    """
    per_ms = truth.sampling_frequency / 1000
    rows = []
    for best in _best_units(truth, sorting, tolerance_ms):
        labels, _ = pairs_within(best.true, best.found, _ASSOCIATION_MS * per_ms)
        onset_error_ms = double_counting = np.nan
        if len(best.true_hits) and len(labels):
            onset_error_ms = np.median(np.abs(best.found[best.found_hits] - best.true[best.true_hits])) / per_ms
            double_counting = len(labels) / len(set(labels))
        rows.append((best.cell_id, best.unit_id, len(best.true), *best.scores, onset_error_ms, double_counting))
    columns = ["cell_id", "unit_id", "events", *DetectionScores._fields, "onset_error_ms", "double_counting"]
    return pd.DataFrame(rows, columns=columns)


def spikelet_offsets(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """Every detection of a cell's best unit within 10 ms of a label: its offset, and how many that label has."""
    per_ms = truth.sampling_frequency / 1000
    rows = []
    for best in _best_units(truth, sorting, tolerance_ms):
        labels, detections = pairs_within(best.true, best.found, _ASSOCIATION_MS * per_ms)
        offsets_ms = (best.found[detections] - best.true[labels]) / per_ms
        counts = np.bincount(labels)
        rows += [
            (best.cell_id, best.unit_id, label, offset_ms, counts[label])
            for label, offset_ms in zip(labels, offsets_ms)
        ]
    return pd.DataFrame(rows, columns=["cell_id", "unit_id", "event", "offset_ms", "detections"])


def error_groups(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """Each event of a labelled cell or its best unit, with ``found_by`` "both", "labels" or "sorter"."""
    rows = []
    for best in _best_units(truth, sorting, tolerance_ms):
        groups = {
            "both": best.true[best.true_hits],
            "labels": np.delete(best.true, best.true_hits),
            "sorter": np.delete(best.found, best.found_hits),
        }
        for found_by, times in groups.items():
            for time in times.tolist():
                segment, sample = divmod(time, SEGMENT_GAP)
                rows.append((best.cell_id, best.unit_id, found_by, segment, sample))
    return pd.DataFrame(rows, columns=["cell_id", "unit_id", "found_by", "segment_index", "sample_index"])


def _f1(true: np.ndarray, found: np.ndarray, tolerance: float) -> float:
    hits, _ = match_events(true, found, tolerance)
    return precision_recall_f1(hits=len(hits), found=len(found), true=len(true)).f1


def _marked_by_all(trains: list[np.ndarray], tolerance: float) -> np.ndarray:
    shared = trains[0]
    for train in trains[1:]:
        hits, _ = match_events(shared, train, tolerance)
        shared = shared[hits]
    return shared


def _marked_by_any(trains: list[np.ndarray], tolerance: float) -> np.ndarray:
    marked = trains[0]
    for train in trains[1:]:
        _, already_marked = match_events(marked, train, tolerance)
        marked = np.r_[marked, np.delete(train, already_marked)]
    return marked


def _agreement_row(
    names: tuple[str, ...], trains: dict[str, np.ndarray], sorting: BaseSorting | None, tolerance: float
) -> dict[str, Any]:
    chosen = [trains[name] for name in names]
    shared = _marked_by_all(chosen, tolerance)
    row = {
        "labellers": " & ".join(map(str, names)),
        "shared_events": len(shared),
        "agreement": len(shared) / max(len(_marked_by_any(chosen, tolerance)), 1),
        "left_out": None,
        "left_out_f1": np.nan,
        "sorter_f1": np.nan,
    }
    if len(names) == len(trains) - 1:
        (left_out,) = set(trains) - set(names)
        row["left_out"] = left_out
        row["left_out_f1"] = _f1(shared, trains[left_out], tolerance)
    if sorting is not None:
        row["sorter_f1"] = max((_f1(shared, found, tolerance) for found in timeline_trains(sorting)), default=0.0)
    return row


def labeller_agreement(
    labellers: Mapping[str, BaseSorting], sorting: BaseSorting | None = None, *, tolerance_ms: float = 5.0
) -> pd.DataFrame:
    """How far labellers of one cell agree, and how each, and the sorter, scores against what the others share.

    There is a row for every two labellers, and for all of them: ``agreement`` is the share of their events that
    they all marked. With three or more, the row that leaves one out has that one's F1 and the best unit's.
    """
    if len(labellers) < 2:
        raise InputError("Give at least two labellers' sortings.")
    first = next(iter(labellers.values()))
    trains = {}
    for name, labels in labellers.items():
        check_same_clock(labels, first)
        trains[name] = np.sort(np.concatenate([np.empty(0, np.int64), *timeline_trains(complex_units(labels))]))
    if sorting is not None:
        check_same_clock(sorting, first)

    tolerance = tolerance_ms * first.sampling_frequency / 1000
    sizes = sorted({2, max(len(trains) - 1, 2), len(trains)})
    subsets = [names for size in sizes for names in itertools.combinations(trains, size)]
    return pd.DataFrame([_agreement_row(names, trains, sorting, tolerance) for names in subsets])
