"""Comparing two sorters without ground truth."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.comparison.comparisontools import make_match_count_matrix
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.spike_trains import match_events, timeline_trains
from ..signal.checks import check_same_clock
from ..signal.source import Source
from ..signal.waveforms import sample_snippets
from .measured import MeasuredUnits, measure_units

# From the RT-Sort paper.
_MIN_SPIKES = 10
_TOLERANCE_S = 0.4e-3
_PROPAGATION_MS = 0.5
_MAX_INTERVAL_FRAMES = 7
# Ours.
_MAX_SPIKES = 200
_LOOSE_SIZE = 3.0  # times the noise, in place of the detector's loose threshold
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
    counts = np.array([len(train) for train in timeline_trains(first)], int)
    # The last column stands for no match.
    second_ids = np.array([*second.unit_ids.tolist(), None], object)
    second_counts = np.array([len(train) for train in timeline_trains(second)] + [0], int)
    shared = np.zeros((len(counts), len(second_counts)), int)
    if counts.sum() and second_counts.sum():
        tolerance = int(tolerance_ms * first.sampling_frequency / 1000)
        shared[:, :-1] = make_match_count_matrix(first, second, tolerance, ensure_symmetry=True)
    overlaps = shared / (counts[:, None] + second_counts - shared).clip(1)
    best = np.where(shared.any(axis=1), overlaps.argmax(axis=1), -1)
    rows = np.arange(len(counts))
    return pd.DataFrame(
        {
            "first_unit_id": first.unit_ids,
            "second_unit_id": second_ids[best],
            "shared_spikes": shared[rows, best],
            "overlap": overlaps[rows, best],
            "precision": shared[rows, best] / second_counts[best].clip(1),
            "recall": shared[rows, best] / counts.clip(1),
        }
    )


class _Spread(NamedTuple):
    """(spikes, electrodes), without the root."""

    intervals: np.ndarray
    amplitudes: np.ndarray

    def interval_difference(self, usual: "_Spread") -> float:
        return np.abs(self.intervals - usual.intervals.mean(axis=0)).clip(max=_MAX_INTERVAL_FRAMES).mean()

    def amplitude_difference(self, usual: "_Spread") -> float:
        return 100 * np.abs(self.amplitudes / usual.amplitudes.mean(axis=0) - 1).mean()


def _measure_spread(source: Source, times: np.ndarray, *, sign: float) -> _Spread:
    """The source's first channel is the root, and `sign` the direction of its peak."""
    reach = source.samples(_PROPAGATION_MS)
    snippets = sign * sample_snippets(source, times, most=_MAX_SPIKES, half=2 * reach)
    root_peaks = reach + snippets[:, reach : 3 * reach + 1, 0].argmax(axis=1)
    spikes = np.arange(len(snippets))[:, None]
    windows = snippets[spikes, root_peaks[:, None] + np.arange(-reach, reach + 1), 1:]
    return _Spread(intervals=windows.argmax(axis=1) - reach, amplitudes=windows.max(axis=1))


def _differences(units: MeasuredUnits, unit: int, second_train: np.ndarray) -> dict[str, float] | None:
    """None for a pair with too few spikes or electrodes."""
    first_train = units.trains[unit]
    first_hits, second_hits = match_events(first_train, second_train, int(_TOLERANCE_S * units.source.rate_hz))
    groups = [first_train[first_hits], np.delete(first_train, first_hits), np.delete(second_train, second_hits)]
    root = units.main_channels[unit]
    is_loose = (units.averages.sizes[unit] >= _LOOSE_SIZE) & np.isfinite(units.calibration.layout.distances_um[root])
    is_loose[root] = False
    if min(map(len, groups)) < _MIN_SPIKES or not is_loose.any():
        return None

    source = units.source.select(np.r_[root, np.flatnonzero(is_loose)])
    mean = units.averages.mean_on(unit, root)
    sign = np.sign(mean[np.abs(mean).argmax()])
    shared, only_first, only_second = (_measure_spread(source, times, sign=sign) for times in groups)
    return {
        "interval_first": only_first.interval_difference(shared) - shared.interval_difference(shared),
        "interval_second": only_second.interval_difference(shared) - shared.interval_difference(shared),
        "amplitude_first": only_first.amplitude_difference(shared) - shared.amplitude_difference(shared),
        "amplitude_second": only_second.amplitude_difference(shared) - shared.amplitude_difference(shared),
    }


def difference_scores(
    first: BaseSorting, second: BaseSorting, recording: BaseRecording, *, min_overlap: float = 0.1
) -> pd.DataFrame:
    """How much less consistent the spikes that only one sorter found are than those that both found.

    For each unit of `first` and its best match, ``interval_*`` is in frames and ``amplitude_*`` in percent; 0 means
    as consistent. A pair needs 10 spikes in each of the three groups, and at most 200 of each are measured, at
    their filtered peaks, on the electrodes where the unit exceeds three times the noise.
    """
    check_same_clock(second, recording)
    units = measure_units(first, recording, on_all_channels=True)
    second_trains = timeline_trains(second)
    rows = []
    for unit, pair in enumerate(overlap_scores(first, second).to_dict("records")):
        if pair["overlap"] == 0 or pair["overlap"] < min_overlap:
            continue
        differences = _differences(units, unit, second_trains[second.id_to_index(pair["second_unit_id"])])
        if differences is not None:
            rows.append(pair | differences)
    return pd.DataFrame(rows, columns=list(_DIFFERENCE_COLUMNS))
