"""Training examples pasted together from a user's sorted recording, as in the paper."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ...core.errors import InputError
from ...core.jobs import Job
from ...signal.averages import Averages, average
from ...signal.checks import check_same_clock
from ...signal.source import Source
from ...signal.waveforms import open_source, spikes_between
from ..detector import BAND_HZ
from ..paper.detector import raw_iqr_in_noise
from .examples import Examples

# From the paper, with sizes in units of the noise.
_MIN_UNIT_SIZE = 5
_MIN_UNIT_SPIKES = 50
_REFRACTORY_S = 0.0015
_MAX_VIOLATION_SHARE = 0.01
_UPWARD_RATIO = 2  # a positive peak this many times the trough is taken as the spike's peak
_MAX_PEAK_VARIATION = 0.6
_WAVEFORM_HALF_MS = 2.0
_SNIPPET_MS = 10.0
_SPIKE_COUNT_CHANCES = (0.50, 0.30, 0.12, 0.06, 0.02)
_MIN_SPIKE_GAP_S = 0.2e-3

# Ours. Noise must be clear of nearby units only, or a busy probe would have none.
_CLEAR_MS = 3.0
_NEARBY_SIZE = 1
_SPAN_MS = 500
_SAMPLE_S = 120.0
_MAX_SNIPPETS = 20_000
_MIN_WAVEFORMS = 5
_MIN_SNIPPETS = 100
_HELD_OUT_PARTS = 5  # one part in this many is for validation


@dataclass(frozen=True)
class Library:
    """Mean waveforms and spike-free noise of one recording."""

    rate_hz: float
    waveforms: np.ndarray  # peak in the middle
    noise: np.ndarray

    def split(self, rng: np.random.Generator) -> tuple["Library", "Library"]:
        """For training and for validation."""

        def parts(values: np.ndarray) -> list[np.ndarray]:
            return np.split(rng.permutation(values), [-max(1, len(values) // _HELD_OUT_PARTS)])

        waveforms, held_out_waveforms = parts(self.waveforms)
        noise, held_out_noise = parts(self.noise)
        return Library(self.rate_hz, waveforms, noise), Library(self.rate_hz, held_out_waveforms, held_out_noise)

    def examples(self, rng: np.random.Generator, count: int) -> Examples:
        traces = rng.choice(self.noise, count)
        half = self.waveforms.shape[1] // 2
        peaks = []
        for trace in traces:
            wanted = min(rng.choice(len(_SPIKE_COUNT_CHANCES), p=_SPIKE_COUNT_CHANCES), len(self.waveforms))
            places = np.sort(rng.integers(half, len(trace) - half, wanted))
            places = places[np.diff(places, prepend=-half) >= _MIN_SPIKE_GAP_S * self.rate_hz]
            for place, waveform in zip(places, rng.choice(self.waveforms, len(places), replace=False)):
                trace[place - half : place + half + 1] += waveform
            peaks.append(places.astype(float))
        return Examples(self.rate_hz, traces, peaks)


def _is_well_isolated(sorting: BaseSorting, unit_id: object) -> bool:
    trains = [sorting.get_unit_spike_train(unit_id, segment) for segment in range(sorting.get_num_segments())]
    intervals_s = np.concatenate([np.diff(train) for train in trains]) / sorting.sampling_frequency
    return len(intervals_s) + 1 >= _MIN_UNIT_SPIKES and (intervals_s < _REFRACTORY_S).mean() < _MAX_VIOLATION_SHARE


def _waveforms(sorting: BaseSorting, averages: Averages, *, half: int, min_size: float) -> list[np.ndarray]:
    """Of each well-isolated unit on each electrode where it is large and steady, centred on its peak there."""
    waveforms = []
    for unit, sizes in enumerate(averages.sizes):
        if sizes.max(initial=0) <= _MIN_UNIT_SIZE or not _is_well_isolated(sorting, sorting.unit_ids[unit]):
            continue
        for channel in np.flatnonzero(sizes >= min_size):
            mean = averages.means[unit, :, channel]
            middle = mean[half:-half]
            is_upward = middle.max() >= -_UPWARD_RATIO * middle.min()
            peak = half + (middle.argmax() if is_upward else middle.argmin())
            size = abs(mean[peak])
            if size >= min_size and averages.variances[unit, peak, channel] <= (_MAX_PEAK_VARIATION * size) ** 2:
                waveforms.append(mean[peak - half : peak + half + 1])
    return waveforms


def _noise_snippets(
    source: Source, sorting: BaseSorting, unit_sizes: np.ndarray, *, raw_window: int | None, job: Job
) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    length = raw_window or source.samples(_SNIPPET_MS)
    spans = source.spread_spans(source.samples(_SPAN_MS), _SAMPLE_S)
    by_segment = sorting.to_spike_vector(concatenated=False)
    snippets = []
    for span in job.progress(spans):
        chunk = source.filtered(span, margin=length, band_hz=BAND_HZ)
        traces = chunk.traces if raw_window is None else source.read(span, length) * source.gains
        spikes = spikes_between(by_segment[span.segment], span.start - 2 * length, span.stop + 2 * length)
        for channel in rng.integers(len(source.channels), size=_MAX_SNIPPETS // len(spans)):
            start = rng.integers(chunk.inside.start, chunk.inside.stop)
            rows = slice(start, start + length)
            nearby = spikes["sample_index"][unit_sizes[spikes["unit_index"], channel] > _NEARBY_SIZE]
            middle = chunk.first_sample + start + length // 2
            is_free = (np.abs(nearby - middle) > length // 2 + source.samples(_CLEAR_MS)).all()
            is_whole = not chunk.flags[rows, channel].any() and np.isfinite(traces[rows, channel]).all()
            if is_free and is_whole:
                snippets.append(traces[rows, channel].astype(np.float32))
    return snippets


def build_library(
    recording: BaseRecording, sorting: BaseSorting, *, min_size: float, raw_window: int | None, job: Job
) -> Library:
    """The paper's network needs `raw_window` samples of raw noise, and all in units of its interquartile range."""
    check_same_clock(sorting, recording)
    _, source = open_source(recording)
    half = source.samples(_WAVEFORM_HALF_MS)
    averages = average(source, sorting, job, half=2 * half, sample_s=_SAMPLE_S)  # with room to centre on any peak
    waveforms = _waveforms(sorting, averages, half=half, min_size=min_size)
    noise = _noise_snippets(source, sorting, averages.sizes, raw_window=raw_window, job=job)
    if len(waveforms) < _MIN_WAVEFORMS or len(noise) < _MIN_SNIPPETS:
        raise InputError(
            f"The sorting gives {len(waveforms)} waveforms and {len(noise)} spike-free snippets; training needs "
            f"{_MIN_WAVEFORMS} and {_MIN_SNIPPETS}. Use a recording with more well-isolated units of "
            f"{_MIN_UNIT_SPIKES} spikes or more, or lower min_waveform_size."
        )
    unit = 1.0 if raw_window is None else raw_iqr_in_noise(source)
    return Library(source.rate_hz, np.array(waveforms, np.float32) / unit, np.array(noise) / unit)
