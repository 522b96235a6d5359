"""Training examples for the detector: simulated, or pasted together from a user's sorted recording."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ...core.errors import InputError
from ...core.jobs import Job
from ...core.spike_trains import nearest_offsets
from ...signal.calibration import MAD_TO_SIGMA
from ...signal.filters import CausalFilter
from ...signal.waveforms import average, check_same_clock, open_source
from ...simulation.electrodes import varied_electrodes
from ..detector import BAND_HZ

_RATES_HZ = (
    8000,
    10_000,
    12_500,
    15_000,
    20_000,
    20_000,
    20_000,
    24_414,
    25_000,
    30_000,
    30_000,
    30_000,
    32_000,
    40_000,
)
_SPIKE_COUNT_CHANCES = (0.50, 0.30, 0.12, 0.06, 0.02)
_SNIPPET_MS, _WAVEFORM_MS, _CLEAR_MS = 10.0, 2.0, 3.0
_SAMPLE_S, _MOST_SNIPPETS = 120.0, 20_000


@dataclass(frozen=True)
class Examples:
    rate_hz: float
    traces: np.ndarray  # (examples, samples), filtered, in units of the noise
    peaks: list[np.ndarray]  # for each example, in samples

    def targets(self) -> np.ndarray:
        """A bump of 50 µs at each peak, so that a score means the same at every rate."""
        targets, width = np.zeros_like(self.traces), max(50e-6 * self.rate_hz, 0.6)
        for target, peaks in zip(targets, self.peaks):
            samples = (peaks.round().astype(int)[:, None] + np.arange(-8, 9)).clip(0, len(target) - 1)
            np.maximum.at(target, samples, np.exp(-0.5 * ((samples - peaks[:, None]) / width) ** 2))
        return targets


def as_examples(raw: np.ndarray, peaks: list[np.ndarray], rate_hz: float) -> Examples:
    """Filter and scale (samples, electrodes) traces as the sorter does."""
    count = raw.shape[1]
    filtered, _ = CausalFilter(rate_hz, BAND_HZ, np.ones(count), np.full(count, np.inf))(np.ascontiguousarray(raw))
    noise = np.median(np.abs(filtered[::5]), axis=0) * MAD_TO_SIGMA
    return Examples(rate_hz, np.ascontiguousarray((filtered / noise).T, dtype=np.float32), peaks)


def simulated_examples(rng: np.random.Generator, count: int, duration_s: float) -> Examples:
    rate_hz = float(rng.choice(_RATES_HZ))
    return as_examples(*varied_electrodes(rng, count, duration_s, rate_hz), rate_hz)


@dataclass(frozen=True)
class Library:
    """Mean waveforms and spike-free noise of one recording."""

    rate_hz: float
    waveforms: np.ndarray  # peak in the middle
    noise: np.ndarray

    def halves(self, rng: np.random.Generator) -> tuple["Library", "Library"]:
        """Four fifths for training and one for validation."""
        waveforms, noise = (np.split(rng.permutation(x), [-max(1, len(x) // 5)]) for x in (self.waveforms, self.noise))
        return Library(self.rate_hz, waveforms[0], noise[0]), Library(self.rate_hz, waveforms[1], noise[1])

    def examples(self, rng: np.random.Generator, count: int) -> Examples:
        traces, half, peaks = rng.choice(self.noise, count), self.waveforms.shape[1] // 2, []
        for trace in traces:
            wanted = min(rng.choice(len(_SPIKE_COUNT_CHANCES), p=_SPIKE_COUNT_CHANCES), len(self.waveforms))
            places = np.sort(rng.integers(half, len(trace) - half, wanted))
            places = places[np.diff(places, prepend=-half) >= 0.2e-3 * self.rate_hz]
            for place, waveform in zip(places, rng.choice(self.waveforms, len(places), replace=False)):
                trace[place - half : place + half + 1] += waveform
            peaks.append(places.astype(float))
        return Examples(self.rate_hz, traces, peaks)


def _is_well_isolated(sorting: BaseSorting, unit: object) -> bool:
    trains = [sorting.get_unit_spike_train(unit, segment) for segment in range(sorting.get_num_segments())]
    intervals = np.concatenate([np.diff(train) for train in trains]) / sorting.sampling_frequency
    return len(intervals) >= 49 and (intervals < 0.0015).mean() < 0.01


def build_library(recording: BaseRecording, sorting: BaseSorting, min_size: float, job: Job) -> Library:
    """Section 2.2 of the paper, with sizes in units of the noise. Noise must be clear of nearby units only."""
    check_same_clock(sorting, recording)
    _, source = open_source(recording)
    half, length, rng = source.samples(_WAVEFORM_MS), source.samples(_SNIPPET_MS), np.random.default_rng(0)
    spans, spikes = source.spread_spans(source.samples(500), _SAMPLE_S), sorting.to_spike_vector(concatenated=False)
    averages, waveforms = average(source, sorting, 2 * half, _SAMPLE_S), []
    means, sizes = averages.means, averages.sizes
    for unit in np.flatnonzero(sizes.max(axis=1, initial=0) > 5):
        for channel in (
            np.flatnonzero(sizes[unit] >= min_size) if _is_well_isolated(sorting, sorting.unit_ids[unit]) else []
        ):
            middle = means[unit, half:-half, channel]
            peak = half + (middle.argmax() if middle.max() >= -2 * middle.min() else middle.argmin())
            size = abs(means[unit, peak, channel])
            if size >= min_size and averages.variances[unit, peak, channel] <= (0.6 * size) ** 2:
                waveforms.append(means[unit, peak - half : peak + half + 1, channel])
    noise = []
    for span in job.progress(spans):
        chunk, own = source.filtered(span, length, BAND_HZ), spikes[span.segment]
        own = own[slice(*np.searchsorted(own["sample_index"], [span.start - 2 * length, span.stop + 2 * length]))]
        for channel in rng.integers(len(source.channels), size=_MOST_SNIPPETS // len(spans)):
            start, nearby = rng.integers(length, length + span.samples), own[sizes[own["unit_index"], channel] > 1]
            gap = nearest_offsets(np.array([chunk.first_sample + start + length // 2]), nearby["sample_index"])[0]
            if abs(gap) > length // 2 + source.samples(_CLEAR_MS) and not chunk.flags[start:][:length, channel].any():
                noise.append(chunk.traces[start : start + length, channel].copy())
    if len(waveforms) < 5 or len(noise) < 100:
        raise InputError(
            f"The sorting gives {len(waveforms)} waveforms and {len(noise)} spike-free snippets; training needs 5 and "
            "100. Use a recording with more well-isolated units of 50 spikes or more, or lower min_waveform_size."
        )
    return Library(source.rate_hz, np.array(waveforms, np.float32), np.array(noise))
