"""The sizes of some of each unit's spikes, spread over the recording."""

from typing import NamedTuple

import numpy as np

from ..core.jobs import Job
from ..core.spike_trains import SEGMENT_GAP
from ..signal.filters import SETTLING_MS
from ..signal.source import Source
from ..signal.spans import Span
from ..signal.waveforms import SPIKE_BAND_HZ, spikes_between
from .measured import MeasuredUnits

# These bound the work, whatever the recording's length.
_SPAN_MS = 250
_SAMPLE_S = 40.0
_MIN_SPIKES = 40  # a unit with fewer in that sample has its spikes read one by one
_REACH_MS = 0.4


class Amplitudes(NamedTuple):
    times_s: np.ndarray  # with the segments end to end
    sizes: np.ndarray  # on the main channel, in units of the noise


def _sizes(source: Source, span: Span, samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
    chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=SPIKE_BAND_HZ)
    offsets = np.arange(-source.samples(_REACH_MS), source.samples(_REACH_MS) + 1)
    return np.abs(chunk.traces[samples[:, None] - chunk.first_sample + offsets, channels[:, None]]).max(axis=1)


def _one_by_one(source: Source, train: np.ndarray, channel: int) -> list[tuple[float, float]]:
    narrow, places = source.covering(np.array([channel]))
    points = []
    for time in train[np.unique(np.linspace(0, len(train) - 1, _MIN_SPIKES).astype(int))].tolist():
        segment, sample = divmod(time, SEGMENT_GAP)
        sizes = _sizes(narrow, Span(segment, sample, sample + 1), np.array([sample]), places)
        points.append(((source.timeline_start(segment) + sample) / source.rate_hz, sizes[0]))
    return points


def sample_amplitudes(units: MeasuredUnits, job: Job) -> list[Amplitudes]:
    source = units.source
    by_segment = units.sorting.to_spike_vector(concatenated=False)

    def in_span(span: Span) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spikes = spikes_between(by_segment[span.segment], span.start, span.stop)
        times_s = (source.timeline_start(span.segment) + spikes["sample_index"]) / source.rate_hz
        sizes = _sizes(source, span, spikes["sample_index"], units.main_channels[spikes["unit_index"]])
        return spikes["unit_index"], times_s, sizes

    points: list[list[tuple[float, float]]] = [[] for _ in units.trains]
    for columns in job.map(in_span, source.spread_spans(source.samples(_SPAN_MS), _SAMPLE_S)):
        for unit, time_s, size in zip(*columns):
            points[unit].append((time_s, size))
    for unit, train in enumerate(job.progress(units.trains)):
        if len(points[unit]) < min(len(train), _MIN_SPIKES):
            points[unit] = _one_by_one(source, train, units.main_channels[unit])
    return [Amplitudes(*np.array(of_unit).reshape(-1, 2).T) for of_unit in points]
