"""What was masked or left unexplained, and a stretch of the signal with its sorted spikes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from spikeinterface.core import BaseRecording

from ..analysis.measured import MeasuredUnits
from ..pipeline.unexplained import is_too_many
from ..signal.geometry import canonical_order, read_layout
from ..signal.spans import Span
from ..signal.waveforms import COMPLEX_BAND_HZ, SPIKE_BAND_HZ, is_complex, spikes_between
from .page import Picture, picture
from .style import axes, plain, with_legend

_WIDE_INCHES = (11.5, 3.6)
_MAX_CHANNEL_LABELS = 16
_TIME_STEPS = 2000  # artefacts that would fall on the same pixels are drawn once
_STATE_COLOURS = {"dead": "0.2", "too noisy": "C3", "noisy": "C1", "other gain": "C2", "left out": "0.7"}
_STRETCH_MS = 120
_STRETCH_CHANNELS = 12
_MAX_SCALE_FACTOR = 2
_ROW_SHARE = 0.7  # of the largest value, from one channel's row to the next
_MARKED_COMPLEX_MS = 8


class _Map:
    """Channels against time, with the segments end to end."""

    def __init__(self, recording: BaseRecording, ax: Axes) -> None:
        names = recording.channel_ids[canonical_order(recording, read_layout(recording))].astype(str)
        self._row_of = {name: row for row, name in enumerate(names)}
        segments = range(recording.get_num_segments())
        starts_s = np.cumsum([0, *(recording.get_duration(segment) for segment in segments)])
        self.start_s = recording.get_start_time(0)
        self.stop_s = self.start_s + starts_s[-1]
        self._shifts_s = [self.start_s + starts_s[segment] - recording.get_start_time(segment) for segment in segments]
        self.ax = axes(ax, x="Time (s)", y="Channel")
        rows = range(0, len(names), 1 + (len(names) - 1) // _MAX_CHANNEL_LABELS)
        self.ax.set_yticks(rows, [plain(names[row]) for row in rows], fontsize=7)
        self.ax.set(xlim=(self.start_s, self.stop_s), ylim=(-0.5, len(names) - 0.5))

    def add(self, rows: list[tuple[int, float, float, str, str]], **style: Any) -> None:
        """Each row has a segment, a start, a stop, and the first and the last channel."""
        step_s = (self.stop_s - self.start_s) / _TIME_STEPS
        boxes = set()
        for segment, start_s, stop_s, first, last in rows:
            left, right = ((time_s + self._shifts_s[segment]) // step_s for time_s in (start_s, stop_s))
            boxes.add((left * step_s, (right + 1) * step_s, self._row_of[first] - 0.5, self._row_of[last] + 0.5))
        corners = [[(left, low), (left, high), (right, high), (right, low)] for left, right, low, high in boxes]
        if corners:
            self.ax.add_collection(PolyCollection(corners, linewidths=0, **style))

    def add_periods(self, periods: list[dict[str, Any]], **style: Any) -> None:
        rows = [
            (row["segment"], row["start_s"], row["stop_s"], row["channel_id"], row["channel_id"]) for row in periods
        ]
        self.add(rows, **style)


def _draw_masks(run: dict[str, Any], recording: BaseRecording, ax: Axes) -> None:
    chart = _Map(recording, ax)
    left_out = [(0, chart.start_s, chart.stop_s, name, name) for name in run["left_out_channels"]]
    chart.add(left_out, color=_STATE_COLOURS["left out"], label="left out")
    for state, colour in _STATE_COLOURS.items():
        periods = [row for row in run.get("channel_periods", []) if row["state"] == state]
        chart.add_periods(periods, color=colour, label=state)
    chart.add(run.get("artefacts", []), color="C4", label="artefact")
    with_legend(chart.ax)


def _draw_unexplained(run: dict[str, Any], recording: BaseRecording, ax: Axes) -> None:
    chart = _Map(recording, ax)
    many = [row for row in run["unexplained"] if is_too_many(row["unexplained"], row["large_events"])]
    few = [row for row in run["unexplained"] if not is_too_many(row["unexplained"], row["large_events"])]
    chart.add_periods(few, color="0.85", label="a few")
    chart.add_periods(many, color="C3", label="over 5%")
    with_legend(chart.ax)


def cleaning_pictures(run: dict[str, Any], recording: BaseRecording) -> Iterator[Picture]:
    """From a sorting's annotation, which is empty for another package's sorter."""
    wide = partial(picture, inches=_WIDE_INCHES, is_wide=True)
    if run.get("left_out_channels") or run.get("artefacts") or run.get("channel_periods"):
        caption = "Masked periods and channels. Short artefacts are drawn wider than they are."
        yield wide(caption, partial(_draw_masks, run, recording))
    if run.get("unexplained"):
        caption = (
            f"Large events that no unit explains, by electrode and minute: {run['unexplained_events']:,} of "
            f"{run['large_events']:,} in all."
        )
        yield wide(caption, partial(_draw_unexplained, run, recording))


def _draw_stretch(units: MeasuredUnits, ax: Axes) -> None:
    """Around the middle spike of the recording, or its middle complex spike."""
    source = units.source
    spikes = units.sorting.to_spike_vector()
    are_complex = is_complex(units.sorting)
    candidates = spikes[are_complex[spikes["unit_index"]]] if are_complex[spikes["unit_index"]].any() else spikes
    middle = candidates[len(candidates) // 2]
    segment = int(middle["segment_index"])
    start = max(int(middle["sample_index"]) - source.samples(_STRETCH_MS) // 2, 0)
    span = Span(segment, start, min(start + source.samples(_STRETCH_MS), source.lengths[segment]))
    chunk = source.zero_phase(span, margin=0, band_hz=COMPLEX_BAND_HZ if are_complex.any() else SPIKE_BAND_HZ)

    centred = units.main_channels[middle["unit_index"]] - _STRETCH_CHANNELS // 2
    first = max(min(centred, len(source.channels) - _STRETCH_CHANNELS), 0)
    channels = np.arange(first, min(first + _STRETCH_CHANNELS, len(source.channels)))
    traces = chunk.traces[chunk.inside, channels]
    # By the units' size, so that an artefact does not flatten their spikes.
    largest = units.averages.sizes[np.isin(units.averages.channels, channels)].max()
    scale = min(np.abs(traces).max(), _MAX_SCALE_FACTOR * largest)
    traces = traces / max(_ROW_SHARE * scale, 1e-9) + np.arange(len(channels))
    times_s = source.clock_s(segment, np.arange(span.start, span.stop))
    ax = axes(ax, x="Time (s)", y="Channel")
    ax.plot(times_s, traces, color="0.45", linewidth=0.5)
    ax.set_yticks(range(len(channels)), [plain(name) for name in source.channel_ids[channels]], fontsize=7)
    ax.set_ylim(-2, len(channels) + 1)
    ax.ticklabel_format(axis="x", useOffset=False)

    half = source.samples(1)
    for spike in spikes_between(spikes[spikes["segment_index"] == segment], span.start, span.stop):
        unit = spike["unit_index"]
        row = units.main_channels[unit] - first
        if 0 <= row < len(channels):
            after = source.samples(_MARKED_COMPLEX_MS) if are_complex[unit] else half
            rows = span.rows_of(spike["sample_index"] - half, spike["sample_index"] + after)
            colour = f"C{unit % 10}"
            name = plain(units.sorting.unit_ids[unit])
            ax.plot(times_s[rows], traces[rows, row], color=colour, linewidth=1.2)
            ax.text(times_s[rows.start], row + 0.3, name, color=colour, fontsize=7, ha="right")


def stretch_picture(units: MeasuredUnits) -> Picture:
    caption = "A stretch of the filtered signal, with any artefacts. Each sorted spike is coloured on its main channel."
    return picture(caption, partial(_draw_stretch, units), inches=_WIDE_INCHES, is_wide=True)
