"""Stimulus times and excluded periods as ranges of samples."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.params import SorterParams
from ..files.times import PERIOD_COLUMNS, TIME_COLUMN, times_by_segment, to_samples

NO_BLIND_PERIODS = np.empty((0, 3), np.int64)


def blank_samples(params: SorterParams, rate_hz: float) -> tuple[int, int]:
    """Before and after a stimulus's onset."""
    per_ms = rate_hz / 1000
    return int(np.ceil(params.stimulus_before_ms * per_ms)), int(np.ceil(params.stimulus_after_ms * per_ms))


def blind_periods(recording: BaseRecording, params: SorterParams) -> np.ndarray:
    """Rows of (segment, first sample, sample after the last) that must not be used; sorted and disjoint."""
    segments = recording.get_num_segments()
    stimuli_s = times_by_segment(params.stimulus_times_s, TIME_COLUMN, num_segments=segments, name="stimulus_times_s")
    periods_s = times_by_segment(
        params.exclude_periods_s, PERIOD_COLUMNS, num_segments=segments, name="exclude_periods_s"
    )
    before, after = blank_samples(params, recording.sampling_frequency)

    rows = []
    for segment in range(segments):
        starts_s, stops_s = periods_s[segment].T
        if (stops_s <= starts_s).any():
            raise InputError("exclude_periods_s: each period is (start, stop), and must stop after it starts.")
        onsets = to_samples(recording, segment, stimuli_s[segment], name="stimulus_times_s")
        excluded = to_samples(recording, segment, periods_s[segment], name="exclude_periods_s")
        ranges = np.concatenate([onsets + [-before, after], excluded]).clip(0, recording.get_num_samples(segment))
        rows += [(segment, start, stop) for start, stop in _joined(ranges)]
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def _joined(ranges: np.ndarray) -> list[tuple[int, int]]:
    """In order, with ranges that touch made one."""
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(ranges.tolist()):
        if joined and start <= joined[-1][1]:
            start, earlier_stop = joined.pop()
            stop = max(stop, earlier_stop)
        joined.append((start, stop))
    return joined


def count_blind_samples(blind: np.ndarray) -> int:
    _, starts, stops = blind.T
    return int((stops - starts).sum())
