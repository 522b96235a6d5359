"""Peaks of the detector's score, and how each one spreads to the electrodes around it."""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import logit

from ..core import simd
from ..core.kernels import entry_kernel_using
from ..core.simd import LANES
from ..core.spike_trains import split_by_unit
from ..signal.geometry import Layout
from ..signal.peaks import Peaks, sizes_if_largest
from .detector_files import AnyDetector
from .params import RTSortParams

SILENT_LOGIT = -30  # before a signal starts
_MAX_OUTER_ELECTRODES = 256  # bounds the memory; they reach 100 µm at a pitch of 11 µm
_MAX_AMPLITUDE = 6e4  # what float16 holds

# Tuned. Templates are tried once for each spike: on an electrode where it is nearly as large as on any close by.
_RIVAL_RADIUS_SHARE = 0.9  # of the inner radius
_TRIAL_ODDS_SHARE = 0.08  # of a loose detection's odds. Tuned: templates refuse the false ones, at a cost in time.
_MAX_RIVALS = 9
_RIVAL_JITTER_MS = 0.07
_MIN_SHARE_OF_LARGEST = 0.9

_entry_kernel = entry_kernel_using("signal/peaks.py", allocates=True)


class ScoredSignal(NamedTuple):
    """Both are (samples, channels). The score of a row of `traces` is `delay` rows further on in `logits`."""

    traces: np.ndarray
    logits: np.ndarray
    delay: int


class Detections(NamedTuple):
    """Stringent detections in order of time. The last three have a column for each outer electrode, the root first."""

    times: np.ndarray
    channels: np.ndarray
    is_root: np.ndarray
    scores: np.ndarray
    intervals: np.ndarray  # in samples
    amplitudes: np.ndarray

    def select(self, rows: np.ndarray) -> "Detections":
        return Detections(*(column[rows] for column in self))

    def rows_by_channel(self, channel_count: int) -> list[np.ndarray]:
        return split_by_unit(np.arange(len(self.times)), self.channels, unit_count=channel_count)

    @staticmethod
    def join(parts: list["Detections"]) -> "Detections":
        return Detections(*map(np.concatenate, zip(*parts)))


class _Spread(NamedTuple):
    """Of each detection over its outer electrodes."""

    scores: np.ndarray
    intervals: np.ndarray
    amplitudes: np.ndarray
    loose_counts: np.ndarray  # of the whole array at that moment


@njit(cache=True, nogil=True)
def _count_above(values: np.ndarray, limit: float) -> int:
    count = 0
    for index in range(len(values)):
        count += values[index] >= limit
    return count


@_entry_kernel
def _score_peaks(signal: ScoredSignal, start: int, stop: int, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples and channels at which the score has a local maximum."""
    logits = signal.logits
    channel_count = signal.traces.shape[1]
    samples = []
    channels = []
    limit = np.float32(threshold)
    just_below = np.nextafter(limit, np.float32(-np.inf))
    for sample in range(start, stop):
        row = sample + signal.delay
        for first in range(0, channel_count, LANES):
            # Most tiles have nothing at the limit, which one vector finds out.
            is_whole = first + LANES <= logits.shape[1]
            if is_whole and not simd.any_above(simd.load(logits, row * logits.shape[1] + first), just_below):
                continue
            for channel in range(first, min(first + LANES, channel_count)):
                value = logits[row, channel]
                if value >= limit and logits[row - 1, channel] < value > logits[row + 1, channel]:
                    samples.append(sample)
                    channels.append(channel)
    return np.array(samples, np.int64), np.array(channels, np.int64)


@_entry_kernel
def _largest_peaks(
    signal: ScoredSignal, start: int, stop: int, origin: int, threshold: float, rivals: np.ndarray, jitter: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    samples, channels = _score_peaks(signal, start, stop, threshold)
    sizes = sizes_if_largest(signal.traces, samples, channels, rivals, jitter, _MIN_SHARE_OF_LARGEST)
    kept = np.flatnonzero(sizes)
    return origin + samples[kept], channels[kept], sizes[kept]


@njit(cache=True, nogil=True)
def _measure_spread(
    signal: ScoredSignal, samples: np.ndarray, roots: np.ndarray, outer: np.ndarray, reach: int, loose_logit: float
) -> _Spread:
    """Each outer electrode is read where its score is highest within `reach` of the root's time."""
    logits = signal.logits
    channel_count = signal.traces.shape[1]
    shape = (len(samples), outer.shape[1])
    spread = _Spread(
        scores=np.zeros(shape, np.float32),
        intervals=np.zeros(shape, np.int8),
        amplitudes=np.zeros(shape, np.float32),
        loose_counts=np.zeros(len(samples), np.int64),
    )
    for index, root in enumerate(roots):
        row = samples[index] + signal.delay
        for slot, channel in enumerate(outer[root]):
            if channel == channel_count:  # no more electrodes
                break
            best = row
            if channel != root:
                for other in range(row - reach, row + reach + 1):
                    if logits[other, channel] > logits[best, channel]:
                        best = other
            spread.scores[index, slot] = 1 / (1 + np.exp(-logits[best, channel]))
            spread.intervals[index, slot] = best - row
            spread.amplitudes[index, slot] = abs(signal.traces[best - signal.delay, channel])
        if index and samples[index] == samples[index - 1]:
            spread.loose_counts[index] = spread.loose_counts[index - 1]
        else:
            spread.loose_counts[index] = _count_above(logits[row, :channel_count], loose_logit)
    return spread


@njit(no_cpython_wrapper=True)
def _peak_size(traces: np.ndarray, sample: int, channel: int, sign: float, reach: int) -> float:
    size = 0.0
    for row in range(sample - reach, sample + reach + 1):
        size = max(size, sign * traces[row, channel])
    return size


@njit(cache=True, nogil=True)
def _are_largest(
    traces: np.ndarray, samples: np.ndarray, roots: np.ndarray, outer: np.ndarray, reach: int
) -> np.ndarray:
    """Than on every outer electrode. Each is read at its trough or, for an upward spike, at its crest."""
    are_largest = np.ones(len(samples), np.bool_)
    for index, (sample, root) in enumerate(zip(samples, roots)):
        sign = np.sign(traces[sample, root])
        size = _peak_size(traces, sample, root, sign, reach)
        for channel in outer[root, 1:]:
            if channel == traces.shape[1]:  # no more electrodes
                break
            if _peak_size(traces, sample, channel, sign, reach) > size:
                are_largest[index] = False
                break
    return are_largest


class PeakFinder:
    """Reads peaks off the detector's output, the same way in fitting and in the stream."""

    def __init__(self, layout: Layout, detector: AnyDetector, params: RTSortParams, rate_hz: float) -> None:
        per_ms = rate_hz / 1000
        self.outer = layout.neighbours(max(params.outer_radius_um, params.inner_radius_um), _MAX_OUTER_ELECTRODES)
        distances_um = np.pad(layout.distances_um, ((0, 0), (0, 1)), constant_values=np.inf)
        self.outer_um = np.take_along_axis(distances_um, self.outer, axis=1)
        self.is_inner = self.outer_um <= params.inner_radius_um
        self.stringent = detector.stringent_threshold
        self.loose = detector.loose_threshold
        self.stringent_logit = float(logit(self.stringent))
        self.reach = round(params.propagation_ms * per_ms)
        self.noise_count = max(params.noise_electrodes, params.noise_fraction * len(layout))
        self._loose_logit = float(logit(self.loose))
        self._codetection = round(params.codetection_ms * per_ms)
        self._rivals = layout.neighbours(_RIVAL_RADIUS_SHARE * params.inner_radius_um, _MAX_RIVALS)
        self._jitter = max(1, round(_RIVAL_JITTER_MS * per_ms))

    def loose_peaks(self, signal: ScoredSignal, *, start: int, stop: int, origin: int = 0) -> Peaks:
        """Where templates are tried: on the locally largest electrode, at whole samples. `origin` numbers row 0."""
        least_logit = self._loose_logit + np.log(_TRIAL_ODDS_SHARE)
        return Peaks(*_largest_peaks(signal, start, stop, origin, least_logit, self._rivals, self._jitter))

    def detections(self, signal: ScoredSignal, *, start: int, stop: int) -> Detections:
        """Without those that much of the array shares, which are noise."""
        samples, channels = _score_peaks(signal, start, stop, self.stringent_logit)
        spread = _measure_spread(signal, samples, channels, self.outer, self.reach, self._loose_logit)
        is_largest = _are_largest(signal.traces, samples, channels, self.outer, self.reach)
        is_codetection = (spread.scores >= self.stringent) & (np.abs(spread.intervals) <= self._codetection)
        is_confirmed = (is_codetection & self.is_inner[channels])[:, 1:].any(axis=1)
        detections = Detections(
            times=samples,
            channels=channels,
            is_root=is_largest & is_confirmed,
            scores=spread.scores.astype(np.float16),
            intervals=spread.intervals,
            amplitudes=spread.amplitudes.clip(max=_MAX_AMPLITUDE).astype(np.float16),
        )
        return detections.select(spread.loose_counts < self.noise_count)
