"""Stimulus times and excluded periods as ranges of samples."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.params import SorterParams
from ..files.tables import read_table

TIME_COLUMN = {"time_s": ("time", "times", "times_s", "onset", "onset_s", "seconds", "stimulus_times_s")}
_PERIOD_COLUMNS = {"start_s": ("start",), "stop_s": ("stop", "end", "end_s")}


def split_by_segment(table: dict[str, Any], num_segments: int, name: str) -> list[np.ndarray]:
    """For each segment, which rows of a table belong to it."""
    if "segment" not in table and num_segments > 1:
        raise InputError(f"{name} needs a 'segment' column, because the recording has {num_segments} segments.")
    segments = table.get("segment", np.zeros(len(next(iter(table.values())))))
    if not np.isin(segments, np.arange(num_segments)).all():
        raise InputError(f"{name}: 'segment' must be a whole number from 0 to {num_segments - 1}.")
    return [segments == segment for segment in range(num_segments)]


def _by_segment(value: Any, columns: dict[str, Any], num_segments: int, name: str) -> list[np.ndarray]:
    width = len(columns)
    if isinstance(value, str):
        table = read_table(value, columns)
        rows = np.stack([table[column] for column in columns], axis=1)
        return [rows[chosen] for chosen in split_by_segment(table, num_segments, value)]
    if not value:
        return [np.empty((0, width))] * num_segments
    nested = all(isinstance(item, list) for item in value)
    if (len(value) if nested else 1) != num_segments:
        raise InputError(f"{name} needs one list for each of the recording's {num_segments} segments.")
    return [np.array(item, dtype=float).reshape(-1, width) for item in (value if nested else [value])]


def to_samples(recording: BaseRecording, segment: int, times_s: np.ndarray, name: str) -> np.ndarray:
    """Rows of times on the recording's clock as sample indices. A row wholly outside the segment is an error."""
    start_s, end_s = recording.get_start_time(segment), recording.get_end_time(segment)
    slack_s = 1 / recording.sampling_frequency
    outside = (times_s[:, -1] < start_s - slack_s) | (times_s[:, 0] > end_s + 2 * slack_s)
    if outside.any():
        raise InputError(
            f"{name}: {times_s[outside][0, 0]:g} s is outside segment {segment}, which runs from {start_s:g} to "
            f"{end_s:g} s. Give seconds on the recording's own clock, which includes its start time."
        )
    times_s = times_s.clip(start_s, end_s + slack_s)
    if recording.has_time_vector(segment):
        return np.searchsorted(recording.get_times(segment), times_s - slack_s / 2)
    return np.round((times_s - start_s) * recording.sampling_frequency).astype(np.int64)


def blind_periods(recording: BaseRecording, params: SorterParams) -> np.ndarray:
    """Rows of (segment, first sample, sample after the last) that must not be used; sorted and disjoint."""
    count, per_ms = recording.get_num_segments(), recording.sampling_frequency / 1000
    stimuli = _by_segment(params.stimulus_times_s, TIME_COLUMN, count, "stimulus_times_s")
    periods = _by_segment(params.exclude_periods_s, _PERIOD_COLUMNS, count, "exclude_periods_s")
    window = [-int(np.ceil(params.stimulus_before_ms * per_ms)), int(np.ceil(params.stimulus_after_ms * per_ms))]
    rows: list[list[int]] = []
    for segment in range(count):
        if (periods[segment][:, 1] <= periods[segment][:, 0]).any():
            raise InputError("exclude_periods_s: each period is (start, stop), and must stop after it starts.")
        around = to_samples(recording, segment, stimuli[segment], "stimulus_times_s") + window
        ranges = np.concatenate([around, to_samples(recording, segment, periods[segment], "exclude_periods_s")])
        for start, stop in sorted(ranges.clip(0, recording.get_num_samples(segment)).tolist()):
            if rows and rows[-1][0] == segment and start <= rows[-1][2]:
                rows[-1][2] = max(rows[-1][2], stop)
            else:
                rows.append([segment, start, stop])
    return np.array(rows, dtype=np.int64).reshape(-1, 3)
