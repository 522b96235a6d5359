"""Whitening by the recording's own noise: causal in time, then across neighbouring channels."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.ndimage
from numba import njit

from ..core import simd
from ..core.simd import LANES
from ..core.storage import expect
from .geometry import Layout
from .source import Chunk, Source

_ORDER_MS = 0.8
_MOST_NEIGHBOURS = 16
_SPIKE_SIZE = 4.5
# Frequencies and channel combinations with almost no noise are not boosted without bound.
_TEMPORAL_FLOOR, _SPATIAL_FLOOR = 0.08, 0.02
_TILE = 256
_SAMPLE_VALUES = 1e7


@njit(cache=True, nogil=True)
def _whiten(
    traces: np.ndarray,
    temporal: np.ndarray,
    neighbours: np.ndarray,
    spatial: np.ndarray,
    recent: np.ndarray,
    flat: np.ndarray,
    out: np.ndarray,
) -> None:
    channels, taps = temporal.shape
    for start in range(0, len(traces), _TILE):
        count = min(_TILE, len(traces) - start)
        for channel in range(channels):
            row = recent[channel]
            for sample in range(count):
                row[taps - 1 + sample] = traces[start + sample, channel]
            for time in range(0, count, 2 * LANES):
                early, late, at = simd.zeros(), simd.zeros(), channel * recent.shape[1] + time
                for tap in range(taps):
                    weight = simd.repeat(temporal, channel * taps + tap)
                    early = simd.multiply_add(simd.load(recent, at + tap), weight, early)
                    late = simd.multiply_add(simd.load(recent, at + tap + LANES), weight, late)
                simd.store(flat, channel * flat.shape[1] + time, early)
                simd.store(flat, channel * flat.shape[1] + time + LANES, late)
            for tap in range(taps - 1):
                row[tap] = row[count + tap]
        for channel in range(channels):
            for time in range(0, count, 2 * LANES):
                early, late = simd.zeros(), simd.zeros()
                for index in range(neighbours.shape[1]):
                    weight = simd.repeat(spatial, channel * spatial.shape[1] + index)
                    at = neighbours[channel, index] * flat.shape[1] + time
                    early = simd.multiply_add(simd.load(flat, at), weight, early)
                    late = simd.multiply_add(simd.load(flat, at + LANES), weight, late)
                simd.store(out, channel * out.shape[1] + start + time, early)
                simd.store(out, channel * out.shape[1] + start + time + LANES, late)


@dataclass(frozen=True)
class Whitening:
    """After it, noise has a variance of about 1 along any waveform in the pass band."""

    temporal: np.ndarray  # (channels, taps), oldest sample first
    neighbours: np.ndarray
    spatial: np.ndarray
    variance: np.ndarray  # of one sample: below 1, because the band is limited

    def __post_init__(self) -> None:
        count = len(self.variance)
        expect(self.variance, np.float32, (count,), (0, np.inf))
        expect(self.temporal, np.float32, (count, max(1, self.temporal.shape[-1])))
        expect(self.neighbours, np.int64, (count, None), (0, count))
        expect(self.spatial, np.float32, self.neighbours.shape)

    def start(self) -> "WhiteningRun":
        return WhiteningRun(self)


class WhiteningRun:
    """The filter's state along one signal."""

    def __init__(self, whitening: Whitening) -> None:
        self._arrays = whitening.temporal, whitening.neighbours, whitening.spatial
        channels, taps = whitening.temporal.shape
        self._recent = np.zeros((channels, taps + _TILE), np.float32)
        self._flat = np.zeros((channels + 1, _TILE + LANES), np.float32)

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        """(samples, channels) to (channels, samples and some padding)."""
        out = np.empty((traces.shape[1], simd.padded(len(traces)) + LANES), np.float32)
        _whiten(traces, *self._arrays, self._recent, self._flat, out)
        return out


def _quiet(chunk: Chunk, reach: int) -> np.ndarray:
    """(channels, samples): clear of spikes, masked samples and the margins."""
    busy = np.ascontiguousarray(((np.abs(chunk.traces) > _SPIKE_SIZE) | (chunk.flags > 0)).T)
    quiet = ~scipy.ndimage.maximum_filter1d(busy, 2 * reach + 1, axis=1)
    return quiet & chunk.owns(np.arange(busy.shape[1]))


def _temporal_filter(autocovariance: np.ndarray) -> np.ndarray:
    """The prediction-error filter, scaled to give errors of variance 1."""
    if autocovariance[0] <= 0:
        return np.eye(len(autocovariance))[-1]
    floored = autocovariance + np.eye(len(autocovariance))[0] * _TEMPORAL_FLOOR * autocovariance[0]
    solution = scipy.linalg.solve_toeplitz(floored, np.eye(len(floored))[0])
    return solution[::-1] / np.sqrt(solution[0])


def fit_whitening(source: Source, band_hz: tuple[float, float], layout: Layout, radius_um: float) -> Whitening:
    count, taps = len(layout), source.samples(_ORDER_MS) + 1
    spans = source.spread_spans(source.samples(200), np.clip(_SAMPLE_VALUES / (count * source.rate_hz), 1.5, 20))
    chunks = (source.filtered(span, source.samples(10), band_hz) for span in spans)
    pieces = [(chunk.traces, _quiet(chunk, source.samples(1.5))) for chunk in chunks]
    used = sum(quiet.sum(axis=1) for _, quiet in pieces) + np.ones(count)
    products = np.zeros((count, taps))
    for traces, quiet in pieces:
        noise = np.ascontiguousarray(traces.T) * quiet
        for lag in range(min(taps, noise.shape[1])):
            products[:, lag] += np.vecdot(noise[:, lag:], noise[:, : noise.shape[1] - lag])
    temporal = np.array([_temporal_filter(row) for row in products / used[:, None]], np.float32)

    alone = Whitening(temporal, np.arange(count)[:, None], np.ones((count, 1), np.float32), np.ones(count, np.float32))
    covariance = np.zeros((count, count), np.float32)
    for traces, quiet in pieces:
        noise = (alone.start()(traces)[:, : len(traces)] * quiet)[:, ::2].copy()
        covariance += 2 * noise @ noise.T
    scale = np.sqrt(covariance.diagonal().clip(1e-12))
    neighbours = layout.neighbours(radius_um, _MOST_NEIGHBOURS)
    spatial = np.zeros(neighbours.shape, np.float32)
    for channel, row in enumerate(neighbours):
        row = row[row < count]
        values, vectors = np.linalg.eigh(covariance[np.ix_(row, row)] / np.outer(scale[row], scale[row]))
        spatial[channel, : len(row)] = vectors[0] / np.sqrt(values.clip(0) + _SPATIAL_FLOOR) @ vectors.T
    return Whitening(temporal, neighbours, spatial, (scale**2 / used).astype(np.float32))
