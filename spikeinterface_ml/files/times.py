"""Times in seconds that users give, as lists or tables, and their samples in a recording."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from .tables import read_table

TIME_COLUMN = {"time_s": ("time", "times", "times_s", "onset", "onset_s", "seconds", "stimulus_times_s")}
PERIOD_COLUMNS = {"start_s": ("start",), "stop_s": ("stop", "end", "end_s")}


def split_by_segment(table: dict[str, Any], *, num_segments: int, name: str) -> list[np.ndarray]:
    """For each segment, which rows of a table belong to it."""
    if "segment" in table:
        segments = table["segment"]
    elif num_segments > 1:
        raise InputError(f"{name} needs a 'segment' column, because the recording has {num_segments} segments.")
    else:
        any_column = next(iter(table.values()))
        segments = np.zeros(len(any_column))
    if not np.isin(segments, np.arange(num_segments)).all():
        raise InputError(f"{name}: 'segment' must be a whole number from 0 to {num_segments - 1}.")
    return [segments == segment for segment in range(num_segments)]


def times_by_segment(value: Any, columns: dict[str, Any], *, num_segments: int, name: str) -> list[np.ndarray]:
    """For each segment, (rows, columns) times from a table's path, a list, or one list for each segment."""
    if isinstance(value, str):
        table = read_table(value, columns)
        rows = np.stack([table[column] for column in columns], axis=1)
        return [rows[chosen] for chosen in split_by_segment(table, num_segments=num_segments, name=value)]
    if not value:
        return [np.empty((0, len(columns)))] * num_segments
    is_nested = all(isinstance(item, list) for item in value)
    lists = value if is_nested else [value]
    if len(lists) != num_segments:
        raise InputError(f"{name} needs one list for each of the recording's {num_segments} segments.")
    return [np.array(times_s, dtype=float).reshape(-1, len(columns)) for times_s in lists]


def to_samples(recording: BaseRecording, segment: int, times_s: np.ndarray, *, name: str) -> np.ndarray:
    """Rows of times on the recording's clock as sample indices. A row wholly outside the segment is an error."""
    start_s = recording.get_start_time(segment)
    end_s = recording.get_end_time(segment)
    sample_s = 1 / recording.sampling_frequency
    is_outside = (times_s[:, -1] < start_s - sample_s) | (times_s[:, 0] > end_s + 2 * sample_s)
    if is_outside.any():
        raise InputError(
            f"{name}: {times_s[is_outside][0, 0]:g} s is outside segment {segment}, which runs from {start_s:g} to "
            f"{end_s:g} s. Give seconds on the recording's own clock, which includes its start time."
        )
    times_s = times_s.clip(start_s, end_s + sample_s)
    if recording.has_time_vector(segment):
        return np.searchsorted(recording.get_times(segment), times_s - sample_s / 2)
    return np.round((times_s - start_s) * recording.sampling_frequency).astype(np.int64)
