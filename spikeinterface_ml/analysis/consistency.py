"""Comparing two sorters without ground truth."""

import numpy as np
import pandas as pd
from spikeinterface.comparison.comparisontools import make_match_count_matrix
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.spike_trains import match_events, timeline_trains
from ..signal.waveforms import check_same_clock, sample_snippets
from .units import measure_units

_MIN_SPIKES, _MOST_SPIKES = 10, 200
_LOOSE_SIZE, _MAX_INTERVAL_FRAMES = 3.0, 7
_DIFFERENCE_COLUMNS = (
    "first_unit_id",
    "second_unit_id",
    "overlap",
    "interval_first",
    "interval_second",
    "amplitude_first",
    "amplitude_second",
)


def overlap_scores(first: BaseSorting, second: BaseSorting, *, tolerance_ms: float = 0.4) -> pd.DataFrame:
    """For each unit of `first`, its best match in `second`: shared spikes over all spikes of the two.

    Precision and recall take `first` as the truth. A unit that shares nothing has no ``second_unit_id``.
    """
    check_same_clock(first, second)
    counts, other_counts = (np.array([len(train) for train in timeline_trains(own)], int) for own in (first, second))
    shared = np.zeros((len(counts), len(other_counts) + 1), int)  # the last column stands for no match
    if counts.sum() and other_counts.sum():
        shared[:, :-1] = make_match_count_matrix(
            first, second, int(tolerance_ms * first.sampling_frequency / 1000), ensure_symmetry=True
        )
    other_counts = np.append(other_counts, 0)
    overlaps, rows = shared / (counts[:, None] + other_counts - shared).clip(1), np.arange(len(counts))
    best = np.where(shared.any(axis=1), overlaps.argmax(axis=1), -1)
    return pd.DataFrame(
        {
            "first_unit_id": first.unit_ids,
            "second_unit_id": np.array([*second.unit_ids.tolist(), None], object)[best],
            "shared_spikes": shared[rows, best],
            "overlap": overlaps[rows, best],
            "precision": shared[rows, best] / other_counts[best].clip(1),
            "recall": shared[rows, best] / counts.clip(1),
        }
    )


def _spread(snippets: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Each spike's intervals and amplitudes on the electrodes after the first, which is the root. Peaks point up."""
    middle, rows = snippets.shape[1] // 2, np.arange(len(snippets))[:, None]
    roots = middle - reach + snippets[:, middle - reach : middle + reach + 1, 0].argmax(axis=1)
    windows = snippets[rows, roots[:, None] + np.arange(-reach, reach + 1), 1:]
    return windows.argmax(axis=1) - reach, windows.max(axis=1)


def difference_scores(
    first: BaseSorting, second: BaseSorting, recording: BaseRecording, *, min_overlap: float = 0.1
) -> pd.DataFrame:
    """How much less consistent the spikes that only one sorter found are than those that both found.

    For each unit of `first` and its best match, ``interval_*`` is in frames and ``amplitude_*`` in percent; 0 means
    as consistent. A pair needs 10 spikes in each of the three groups, and at most 200 of each are measured, at
    their filtered peaks, on the electrodes where the unit exceeds three times the noise.
    """
    check_same_clock(second, recording)
    calibration, source, averages, mains = measure_units(first, recording)
    trains, reach, rows = (timeline_trains(first), timeline_trains(second)), source.samples(0.5), []
    for unit, pair in enumerate(overlap_scores(first, second).itertuples()):
        if pair.overlap < max(min_overlap, 1e-9):
            continue
        own, other, root = trains[0][unit], trains[1][second.id_to_index(pair.second_unit_id)], mains[unit]
        own_rows, other_rows = match_events(own, other, int(0.4e-3 * source.rate_hz))
        groups = own[own_rows], np.delete(own, own_rows), np.delete(other, other_rows)
        loose = np.flatnonzero(
            (averages.sizes[unit] >= _LOOSE_SIZE) & np.isfinite(calibration.layout.distances_um[root])
        )
        if min(map(len, groups)) < _MIN_SPIKES or not len(loose := loose[loose != root]):
            continue
        around, mean = source.select(np.r_[root, loose]), averages.means[unit, :, root]
        sign = np.sign(mean[np.abs(mean).argmax()])
        spreads = [_spread(sign * sample_snippets(around, times, _MOST_SPIKES, 2 * reach), reach) for times in groups]
        usual_intervals, usual_amplitudes = (values.mean(axis=0) for values in spreads[0])
        intervals = np.array(
            [np.abs(values - usual_intervals).clip(max=_MAX_INTERVAL_FRAMES).mean() for values, _ in spreads]
        )
        amplitudes = np.array([100 * np.abs(values / usual_amplitudes - 1).mean() for _, values in spreads])
        rows.append(
            (
                pair.first_unit_id,
                pair.second_unit_id,
                pair.overlap,
                *(intervals[1:] - intervals[0]),
                *(amplitudes[1:] - amplitudes[0]),
            )
        )
    return pd.DataFrame(rows, columns=list(_DIFFERENCE_COLUMNS))
