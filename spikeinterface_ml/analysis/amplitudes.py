"""The sizes of some of each unit's spikes, spread over the recording."""

from typing import NamedTuple

import numpy as np

from ..core.spike_trains import SEGMENT_GAP
from ..signal.filters import SETTLING_MS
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


def sample_amplitudes(units: MeasuredUnits) -> list[Amplitudes]:
    source = units.source
    offsets = np.arange(-source.samples(_REACH_MS), source.samples(_REACH_MS) + 1)
    points: list[list[tuple[float, float]]] = [[] for _ in units.trains]

    def measure(span: Span, samples: np.ndarray, unit_indices: np.ndarray) -> None:
        chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=SPIKE_BAND_HZ)
        window = samples[:, None] - chunk.first_sample + offsets
        sizes = np.abs(chunk.traces[window, units.main_channels[unit_indices, None]]).max(axis=1)
        times_s = (source.timeline_start(span.segment) + samples) / source.rate_hz
        for unit, time_s, size in zip(unit_indices, times_s, sizes):
            points[unit].append((time_s, size))

    by_segment = units.sorting.to_spike_vector(concatenated=False)
    for span in source.spread_spans(source.samples(_SPAN_MS), _SAMPLE_S):
        spikes = spikes_between(by_segment[span.segment], span.start, span.stop)
        measure(span, spikes["sample_index"], spikes["unit_index"])

    for unit, train in enumerate(units.trains):
        if len(points[unit]) >= min(len(train), _MIN_SPIKES):
            continue
        points[unit] = []
        for time in train[np.unique(np.linspace(0, len(train) - 1, _MIN_SPIKES).astype(int))].tolist():
            segment, sample = divmod(time, SEGMENT_GAP)
            measure(Span(segment, sample, sample + 1), np.array([sample]), np.array([unit]))
    return [Amplitudes(*np.array(of_unit).reshape(-1, 2).T) for of_unit in points]
