"""Peaks of the detector's score, and how each one spreads to the electrodes around it.

In the kernels `logits` lags `amplitudes` by `delay` rows.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import logit

from ..signal.geometry import Layout
from .detector_files import AnyDetector
from .params import RTSortParams

_MOST_OUTER, _MOST_RIVALS = 64, 9
_BASELINE_MS = 50
_NOISE_FLOOR = 0.05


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


@njit(cache=True, nogil=True)
def _peaks(logits: np.ndarray, channels: int, start: int, stop: int, threshold: float) -> np.ndarray:
    """Rows of (row, channel) at which the score has a local maximum."""
    found = np.empty(((stop - start + 1) // 2 * channels, 2), np.int64)
    count, limit = 0, np.float32(threshold)
    for row in range(start, stop):
        values, above = logits[row], 0
        for channel in range(channels):
            above += values[channel] >= limit
        for channel in range(channels if above else 0):
            if values[channel] >= limit and logits[row - 1, channel] < values[channel] > logits[row + 1, channel]:
                found[count, 0], found[count, 1] = row, channel
                count += 1
    return found[:count].copy()


@njit(cache=True, nogil=True)
def _leaders(peaks: np.ndarray, delay: int, filtered: np.ndarray, rivals: np.ndarray, reach: int) -> np.ndarray:
    """Each peak's size, or 0 if a close electrode's is clearly larger."""
    sizes = np.zeros(len(peaks))
    for index in range(len(peaks)):
        sample, channel, own, best = peaks[index, 0] - delay, peaks[index, 1], 0.0, 0.0
        for other in rivals[channel]:
            for row in range(sample - reach, sample + reach + 1 if other < filtered.shape[1] else 0):
                best = max(best, abs(filtered[row, other]))
            own = best if other == channel else own
        sizes[index] = own if own >= 0.9 * best else 0.0
    return sizes


@njit(cache=True, nogil=True)
def _measure(
    peaks: np.ndarray,
    logits: np.ndarray,
    delay: int,
    amplitudes: np.ndarray,
    outer: np.ndarray,
    reach: int,
    loose: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    shape, channels = (len(peaks), outer.shape[1]), amplitudes.shape[1]
    scores, intervals, sizes = np.zeros(shape, np.float32), np.zeros(shape, np.int8), np.zeros(shape, np.float32)
    is_largest, spread = np.ones(len(peaks), np.bool_), np.zeros(len(peaks), np.int64)
    for index in range(len(peaks)):
        row, root = peaks[index]
        for slot, channel in enumerate(outer[root]):
            if channel == channels:
                break
            best = row
            for other in range(row - reach, row + reach + 1 if slot else 0):
                best = other if logits[other, channel] > logits[best, channel] else best
            scores[index, slot] = 1 / (1 + np.exp(-logits[best, channel]))
            intervals[index, slot], sizes[index, slot] = best - row, abs(amplitudes[best - delay, channel])
            is_largest[index] &= sizes[index, slot] <= sizes[index, 0]
        for channel in range(channels):
            spread[index] += logits[row, channel] >= loose
    return scores, intervals, sizes, is_largest, spread


class Finder:
    """Reads events off the detector's output, the same way in fitting and in the stream."""

    def __init__(self, layout: Layout, detector: AnyDetector, params: RTSortParams, rate_hz: float) -> None:
        per_ms = rate_hz / 1000
        self.outer = layout.neighbours(max(params.outer_radius_um, params.inner_radius_um), _MOST_OUTER)
        distances = np.pad(layout.distances_um, ((0, 0), (0, 1)), constant_values=np.inf)
        self.outer_um = np.take_along_axis(distances, self.outer, axis=1)
        self.is_inner = self.outer_um <= params.inner_radius_um
        self.stringent, self.loose = detector.stringent_threshold, detector.loose_threshold
        self.reach = round(params.propagation_ms * per_ms)
        self.noise_count = max(params.noise_electrodes, params.noise_fraction * len(layout))
        self._rivals = layout.neighbours(0.9 * params.inner_radius_um, _MOST_RIVALS)
        self._codetection, self._jitter = round(params.codetection_ms * per_ms), max(1, round(0.07 * per_ms))
        self._loose_logit, self.stringent_logit = float(logit(self.loose)), float(logit(self.stringent))

    def proposals(
        self, logits: np.ndarray, delay: int, filtered: np.ndarray, start: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The samples, channels and sizes of loose detections on their locally largest electrode."""
        peaks = _peaks(logits, filtered.shape[1], start + delay, stop + delay, self._loose_logit)
        sizes = _leaders(peaks, delay, filtered, self._rivals, self._jitter)
        keep = sizes > 0
        return peaks[keep, 0] - delay, peaks[keep, 1], sizes[keep]

    def detections(self, logits: np.ndarray, delay: int, amplitudes: np.ndarray, start: int, stop: int) -> Detections:
        peaks = _peaks(logits, amplitudes.shape[1], start + delay, stop + delay, self.stringent_logit)
        scores, intervals, sizes, is_largest, spread = _measure(
            peaks, logits, delay, amplitudes, self.outer, self.reach, self._loose_logit
        )
        confirms = (scores >= self.stringent) & (np.abs(intervals) <= self._codetection) & self.is_inner[peaks[:, 1]]
        is_root = is_largest & confirms[:, 1:].any(axis=1)
        columns = (
            peaks[:, 0] - delay,
            peaks[:, 1],
            is_root,
            scores.astype(np.float16),
            intervals,
            sizes.clip(max=6e4).astype(np.float16),
        )
        return Detections(*columns).select(spread < self.noise_count)


class RunningBaseline:
    """The paper's amplitudes: the raw signal less the median of the previous 50 ms, over that period's noise."""

    def __init__(self, rate_hz: float, gains: np.ndarray) -> None:
        self._gains, self._period = gains, np.zeros((round(_BASELINE_MS * rate_hz / 1000), len(gains)))
        self._filled, self._level, self._noise = 0, np.zeros(len(gains)), np.full(len(gains), np.inf)

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        amplitudes, start = np.empty(raw.shape, np.float32), 0
        while start < len(raw):
            part = raw[start : start + len(self._period) - self._filled] * self._gains
            part = np.where(np.isfinite(part), part, self._level)
            amplitudes[start : start + len(part)] = (part - self._level) / self._noise
            self._period[self._filled : self._filled + len(part)] = part
            start, self._filled = start + len(part), (self._filled + len(part)) % len(self._period)
            if self._filled == 0:
                self._level = np.median(self._period, axis=0)
                self._noise = np.maximum(np.median(np.abs(self._period - self._level), axis=0) / 0.6745, _NOISE_FLOOR)
        return amplitudes
