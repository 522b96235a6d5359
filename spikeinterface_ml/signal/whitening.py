"""Whitening by the recording's own noise: causal in time, then across neighbouring channels."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
from numba import njit

from ..core.cached import cached_property
from ..core.jobs import Job
from ..core.storage import Arrays, expect, nest, unnest
from .filters import SETTLING_MS
from .geometry import Layout
from .source import Source
from .spans import Span
from .whitening_run import WhiteningRun, taps_by_tile

# Tuned on simulated and hybrid recordings.
_ORDER_MS = 0.8  # the past that predicts the next sample of noise
_MAX_NEIGHBOURS = 16
_SPIKE_SIZE = 4.5  # times the noise: larger samples, and those near them, are not noise
_SPIKE_REACH_MS = 1.5
# Added to the variances, so that frequencies and channel combinations with almost no noise are not boosted unboundedly.
_TEMPORAL_FLOOR = 0.08
_SPATIAL_FLOOR = 0.02

# The noise is measured on about this many values, which bounds the memory.
_SAMPLE_VALUES = 1e7
_SAMPLE_RANGE_S = (1.5, 20)
_SPAN_MS = 200


@dataclass(frozen=True)
class Whitening:
    """After it, noise has a variance of about 1 along any waveform in the pass band."""

    temporal: np.ndarray  # (channels, taps), oldest sample first
    neighbours: np.ndarray
    spatial: np.ndarray
    variance: np.ndarray  # of one sample: below 1, because the band is limited

    def __post_init__(self) -> None:
        count = len(self.variance)
        expect(self.variance, np.float32, (count,), within=(0, np.inf))
        expect(self.temporal, np.float32, (count, max(1, self.temporal.shape[-1])))
        expect(self.neighbours, np.int64, (count, None), within=(0, count))
        expect(self.spatial, np.float32, self.neighbours.shape)

    def to_arrays(self) -> Arrays:
        return nest("whitening", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, channels: int) -> "Whitening":
        whitening = Whitening(**unnest("whitening", arrays))
        expect(whitening.variance, np.float32, (channels,))
        return whitening

    @cached_property
    def _taps_by_tile(self) -> np.ndarray:
        return taps_by_tile(self.temporal)

    def start(self) -> WhiteningRun:
        """For a signal that comes in blocks."""
        return WhiteningRun(self._taps_by_tile, self.neighbours, self.spatial)

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """For a whole signal."""
        return self.start()(traces)

    def inputs_of(self, channels: np.ndarray) -> np.ndarray:
        """In order, the channels that are needed to whiten those."""
        count = len(self.variance)
        inputs = np.unique(self.neighbours[channels[channels < count]])
        return inputs[inputs < count]

    def among(self, channels: np.ndarray) -> "Whitening":
        """For a signal that has only those channels."""
        places = np.full(len(self.variance) + 1, len(channels))
        places[channels] = np.arange(len(channels))
        return Whitening(
            temporal=self.temporal[channels],
            neighbours=places[self.neighbours[channels]],
            spatial=self.spatial[channels],
            variance=self.variance[channels],
        )

    def mixing_among(self, channels: np.ndarray) -> np.ndarray:
        """The part of the spatial whitening that stays among those channels, as a matrix."""
        is_source = self.neighbours[channels][:, :, None] == channels
        return (self.spatial[channels][:, :, None] * is_source).sum(axis=1)

    @cached_property
    def _unmixings(self) -> dict[bytes, np.ndarray]:
        return {}

    def undone(self, waveform: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """A whitened (channels, samples) waveform as it was before, if it started at rest and lay on those alone."""
        key = channels.tobytes()
        if key not in self._unmixings:
            self._unmixings[key] = np.linalg.pinv(self.mixing_among(channels).astype(float))
        return _unfiltered(self._unmixings[key] @ waveform, self.temporal[channels]).astype(np.float32)


@njit(cache=True, nogil=True)
def _unfiltered(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """In place, each row by its own taps. SciPy would need a call for each."""
    for channel, sample in np.ndindex(rows.shape):
        for lag in range(1, min(taps.shape[1], sample + 1)):
            rows[channel, sample] -= taps[channel, -1 - lag] * rows[channel, sample - lag]
        rows[channel, sample] /= taps[channel, -1]
    return rows


class _NoiseSample(NamedTuple):
    traces: np.ndarray  # (samples, channels)
    is_quiet: np.ndarray  # (channels, samples): clear of spikes, masked samples and the margins


def _read_noise(source: Source, span: Span, band_hz: tuple[float, float]) -> _NoiseSample:
    chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=band_hz)
    is_busy = np.ascontiguousarray(((np.abs(chunk.traces) > _SPIKE_SIZE) | (chunk.flags > 0)).T)
    is_near_busy = scipy.ndimage.maximum_filter1d(is_busy, 2 * source.samples(_SPIKE_REACH_MS) + 1, axis=1)
    return _NoiseSample(chunk.traces, is_quiet=~is_near_busy & chunk.owns(np.arange(len(chunk.traces))))


def _lagged_products(sample: _NoiseSample, taps: int) -> np.ndarray:
    noise = np.ascontiguousarray(sample.traces.T) * sample.is_quiet
    products = np.zeros((len(noise), taps))
    for lag in range(min(taps, noise.shape[1])):
        products[:, lag] = np.vecdot(noise[:, lag:], noise[:, : noise.shape[1] - lag])
    return products


def _temporal_filter(autocovariance: np.ndarray) -> np.ndarray:
    """The prediction-error filter, scaled to give errors of variance 1."""
    impulse = np.eye(len(autocovariance))[0]
    if autocovariance[0] <= 0:
        return impulse[::-1]
    floored = autocovariance + impulse * _TEMPORAL_FLOOR * autocovariance[0]
    solution = scipy.linalg.solve_toeplitz(floored, impulse)
    return solution[::-1] / np.sqrt(solution[0])


def _channel_products(noise_samples: list[_NoiseSample], temporal: np.ndarray, job: Job) -> np.ndarray:
    """Summed products between channels, after whitening in time."""
    count = len(temporal)
    in_time_only = Whitening(
        temporal,
        neighbours=np.arange(count)[:, None],
        spatial=np.ones((count, 1), np.float32),
        variance=np.ones(count, np.float32),
    )

    def every_other(sample: _NoiseSample) -> np.ndarray:
        """Enough, at half the cost."""
        return in_time_only.apply(sample.traces)[:, : len(sample.traces) : 2] * sample.is_quiet[:, ::2]

    products = np.zeros((count, count), np.float32)
    for noise in job.map(every_other, noise_samples):
        products += 2 * (noise @ noise.T)
    return products


def _spatial_filters(products: np.ndarray, scale: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """For each channel, its row of the inverse square root of its neighbourhood's correlations."""
    spatial = np.zeros(neighbours.shape, np.float32)
    for channel, row in enumerate(neighbours):
        near = row[row < len(neighbours)]
        values, vectors = np.linalg.eigh(products[np.ix_(near, near)] / np.outer(scale[near], scale[near]))
        spatial[channel, : len(near)] = vectors[0] / np.sqrt(values.clip(0) + _SPATIAL_FLOOR) @ vectors.T
    return spatial


def fit_whitening(
    source: Source, layout: Layout, *, band_hz: tuple[float, float], radius_um: float, job: Job
) -> Whitening:
    channels = len(layout)
    total_s = np.clip(_SAMPLE_VALUES / (channels * source.rate_hz), *_SAMPLE_RANGE_S)
    spans = source.spread_spans(source.samples(_SPAN_MS), total_s)
    noise_samples = list(job.map(partial(_read_noise, source, band_hz=band_hz), spans))
    quiet_counts = sum(noise.is_quiet.sum(axis=1) for noise in noise_samples) + np.ones(channels)

    lagged = job.map(partial(_lagged_products, taps=source.samples(_ORDER_MS) + 1), noise_samples)
    autocovariances = sum(lagged) / quiet_counts[:, None]
    temporal = np.array([_temporal_filter(row) for row in autocovariances], np.float32)

    products = _channel_products(noise_samples, temporal, job)
    scale = np.sqrt(products.diagonal().clip(1e-12))
    neighbours = layout.neighbours(radius_um, _MAX_NEIGHBOURS)
    return Whitening(
        temporal=temporal,
        neighbours=neighbours,
        spatial=_spatial_filters(products, scale, neighbours),
        variance=(scale**2 / quiet_counts).astype(np.float32),
    )
