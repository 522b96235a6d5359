"""Phy's filtered copy of the signal, and what it needs of each spike, in one pass."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import njit

from ..core import memory
from ..core.jobs import Job
from ..signal.source import Source
from ..signal.spans import Span
from .phy_templates import NO_CHANNEL, Channels, Templates

FEATURE_CHANNELS = 16
_COMPONENTS = 3
_INT16_MAX = np.float32(32767)


class _Written(NamedTuple):
    """Of one span."""

    counts: np.ndarray
    components: np.ndarray
    amplitudes: np.ndarray


@njit(cache=True, nogil=True)
def _to_counts(traces: np.ndarray, scales: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            value = np.rint(traces[row, channel] * scales[channel])
            counts[row, columns[channel]] = np.int32(min(max(value, -_INT16_MAX), _INT16_MAX))


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _measure_spikes(
    traces: np.ndarray,
    scales: np.ndarray,
    starts: np.ndarray,
    units: np.ndarray,
    waveforms: np.ndarray,
    channels: np.ndarray,
    shapes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's sizes of the shapes on its unit's channels, and its dot product with its unit's waveform."""
    _, length, slots = waveforms.shape
    components = np.zeros((len(units), len(shapes), slots), np.float32)
    dots = np.zeros(len(units), np.float32)
    values = np.empty(slots, np.float32)
    for spike, unit in enumerate(units):
        for sample in range(length):
            row = traces[starts[spike] + sample]
            for slot in range(slots):
                channel = np.uint64(channels[unit, slot])  # unsigned: no test for a negative index
                values[slot] = row[channel] * scales[channel]
            dot = np.float32(0)
            for slot in range(slots):
                dot += values[slot] * waveforms[unit, sample, slot]
            dots[spike] += dot
            for shape in range(len(shapes)):
                for slot in range(slots):
                    components[spike, shape, slot] += shapes[shape, sample] * values[slot]
    return components, dots


def _principal_shapes(waveforms: np.ndarray) -> np.ndarray:
    """The right way up for the main channels: Bombcell places a spike by the positive sizes of the first shape."""
    by_channel = waveforms.transpose(0, 2, 1).reshape(-1, waveforms.shape[1])
    shapes = np.linalg.svd(by_channel.T @ by_channel).Vh[:_COMPONENTS]
    return shapes * np.copysign(np.float32(1), shapes @ waveforms[:, :, 0].sum(axis=0))[:, None]


def write_signal_and_spikes(
    folder: Path, source: Source, spikes: np.ndarray, *, channels: Channels, templates: Templates, job: Job
) -> None:
    """The filtered signal, and each spike's time, amplitude and principal components."""
    waveforms = np.ascontiguousarray(templates.waveforms[:, :, :FEATURE_CHANNELS], np.float32)
    shapes = _principal_shapes(waveforms)
    energies = (waveforms**2).sum(axis=(1, 2)).clip(1e-9)
    segment_starts = np.array([source.timeline_start(segment) for segment in range(len(source.lengths))])
    times = spikes["sample_index"] + segment_starts[spikes["segment_index"]]

    feature_channels = templates.channels[:, :FEATURE_CHANNELS]
    is_used = feature_channels != NO_CHANNEL
    read_channels = np.where(is_used, feature_channels, 0)

    def process(span: Span) -> _Written:
        chunk = source.zero_phase(span, margin=2 * templates.before, band_hz=templates.band_hz)
        traces = chunk.traces if len(source.channels) > 1 else np.pad(chunk.traces, ((0, 0), (0, 1)))
        counts = memory.zeros((span.samples, channels.column_count), np.int16)
        _to_counts(traces[chunk.inside], channels.scales, channels.columns, counts)
        first, last = np.searchsorted(times, source.timeline_range(span))
        units = spikes["unit_index"][first:last].copy()
        starts = times[first:last] - source.timeline_origin(chunk) - templates.before
        components, dots = _measure_spikes(traces, channels.scales, starts, units, waveforms, read_channels, shapes)
        components *= is_used[units, None, :]
        return _Written(counts, components, amplitudes=dots / energies[units])

    amplitudes = []
    with (folder / "recording.dat").open("wb") as signal_file, (folder / "pc_features.npy").open("wb") as feature_file:
        shape = (len(spikes), len(shapes), feature_channels.shape[1])
        np.lib.format.write_array_header_1_0(feature_file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for written in job.map(process, source.spans(job.chunk_samples(source.recording))):
            signal_file.write(written.counts.data)
            feature_file.write(written.components.tobytes())
            amplitudes.append(written.amplitudes)
    np.save(folder / "spike_times.npy", times.astype(np.uint64))
    np.save(folder / "amplitudes.npy", np.concatenate(amplitudes))
