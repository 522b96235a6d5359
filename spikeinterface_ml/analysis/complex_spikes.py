"""Scoring complex spikes against labels."""

import itertools
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, match_events, pairs_within, precision_recall_f1, timeline_trains
from ..signal.waveforms import check_same_clock, complex_units

_ASSOCIATION_MS = 10.0


def _best_units(
    truth: BaseSorting, sorting: BaseSorting, tolerance_ms: float
) -> Iterator[tuple[Any, Any, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """For each labelled cell: its id, the id of the unit with the highest F1, both trains, and their matches."""
    check_same_clock(sorting, truth)
    truth, tolerance, nothing = (
        complex_units(truth),
        tolerance_ms * truth.sampling_frequency / 1000,
        np.empty(0, np.int64),
    )
    units = [(None, nothing), *zip(sorting.unit_ids.tolist(), timeline_trains(sorting))]
    for cell, true in zip(truth.unit_ids.tolist(), timeline_trains(truth)):
        matches = [match_events(true, found, tolerance) for _, found in units]
        best = int(
            np.argmax([len(rows) / max(len(true) + len(found), 1) for (rows, _), (_, found) in zip(matches, units)])
        )
        yield cell, units[best][0], true, units[best][1], *matches[best]


def complex_spike_scores(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """For each labelled cell, its best unit's precision, recall and F1, with events matched one to one.

    ``onset_error_ms`` is the median distance of the hits from their onsets. ``double_counting`` is the mean number
    of that unit's detections within 10 ms of a label that has any; the ideal is 1.
    """
    per_ms, rows = truth.sampling_frequency / 1000, []
    for cell, unit, true, found, hits, partners in _best_units(truth, sorting, tolerance_ms):
        labels, _ = pairs_within(true, found, _ASSOCIATION_MS * per_ms)
        timing = (
            (np.median(np.abs(found[partners] - true[hits])) / per_ms, len(labels) / len(set(labels)))
            if len(hits) and len(labels)
            else (np.nan, np.nan)
        )
        rows.append((cell, unit, len(true), *precision_recall_f1(len(hits), len(found), len(true)), *timing))
    return pd.DataFrame(
        rows, columns=["cell_id", "unit_id", "events", "precision", "recall", "f1", "onset_error_ms", "double_counting"]
    )


def spikelet_offsets(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """Every detection of a cell's best unit within 10 ms of a label: its offset, and how many that label has."""
    per_ms, rows = truth.sampling_frequency / 1000, []
    for cell, unit, true, found, _, _ in _best_units(truth, sorting, tolerance_ms):
        labels, detections = pairs_within(true, found, _ASSOCIATION_MS * per_ms)
        offsets_ms = (found[detections] - true[labels]) / per_ms
        rows += [(cell, unit, *values) for values in zip(labels, offsets_ms, np.bincount(labels)[labels])]
    return pd.DataFrame(rows, columns=["cell_id", "unit_id", "event", "offset_ms", "detections"])


def error_groups(truth: BaseSorting, sorting: BaseSorting, *, tolerance_ms: float = 5.0) -> pd.DataFrame:
    """Each event of a labelled cell or its best unit, with ``found_by`` "both", "labels" or "sorter"."""
    rows = []
    for cell, unit, true, found, hits, partners in _best_units(truth, sorting, tolerance_ms):
        groups = {"both": true[hits], "labels": np.delete(true, hits), "sorter": np.delete(found, partners)}
        rows += [
            (cell, unit, name, *divmod(int(time), SEGMENT_GAP)) for name, times in groups.items() for time in times
        ]
    return pd.DataFrame(rows, columns=["cell_id", "unit_id", "found_by", "segment_index", "sample_index"])


def labeller_agreement(
    labellers: Mapping[str, BaseSorting], sorting: BaseSorting | None = None, *, tolerance_ms: float = 5.0
) -> pd.DataFrame:
    """How far labellers of one cell agree, and how each, and the sorter, scores against what the others share.

    There is a row for every two labellers, and for all of them: ``agreement`` is the share of their events that
    they all marked. With three or more, the row that leaves one out has that one's F1 and the best unit's.
    """
    if len(labellers) < 2:
        raise InputError("Give at least two labellers' sortings.")
    some = next(iter(labellers.values()))
    for other in (*labellers.values(), *([] if sorting is None else [sorting])):
        check_same_clock(other, some)
    tolerance, nothing = tolerance_ms * some.sampling_frequency / 1000, np.empty(0, np.int64)
    trains = {
        name: np.sort(np.concatenate([nothing, *timeline_trains(complex_units(own))]))
        for name, own in labellers.items()
    }

    def f1(true: np.ndarray, found: np.ndarray) -> float:
        return precision_recall_f1(len(match_events(true, found, tolerance)[0]), len(found), len(true))[2]

    rows = []
    for size in sorted({2, max(len(trains) - 1, 2), len(trains)}):
        for names in itertools.combinations(trains, size):
            own, others = [trains[name] for name in names], [name for name in trains if name not in names]
            shared = reduce(lambda a, b: a[match_events(a, b, tolerance)[0]], own)
            marked = reduce(lambda a, b: np.r_[a, np.delete(b, match_events(a, b, tolerance)[1])], own)
            left_out = (others[0], f1(shared, trains[others[0]])) if len(others) == 1 else (None, np.nan)
            sorter = (
                np.nan
                if sorting is None
                else max((f1(shared, found) for found in timeline_trains(sorting)), default=0.0)
            )
            rows.append(
                (" & ".join(map(str, names)), len(shared), len(shared) / max(len(marked), 1), *left_out, sorter)
            )
    return pd.DataFrame(
        rows, columns=["labellers", "shared_events", "agreement", "left_out", "left_out_f1", "sorter_f1"]
    )
