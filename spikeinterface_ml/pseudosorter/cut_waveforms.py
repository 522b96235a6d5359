"""Aligning and whitening waveforms that are already cut, and so come without a stretch of noise."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..signal.interpolation import lanczos
from .density import kmeans

# All tuned, on simulated electrodes.
_MIN_WAVEFORM_SAMPLES = 16  # fewer values are taken as features, which have no time to be aligned in
_SHIFTS = np.linspace(-1, 1, 17)
_PEAK_WIDTH_SAMPLES = 3  # alignment looks at the main peak only
# The noise is what is left when each waveform's fine cluster is subtracted.
_WAVEFORMS_PER_CLUSTER = 15
_MAX_WAVEFORM_CLUSTERS = 40
_MAX_FEATURE_CLUSTERS = 4
_NOISE_SHARE = 0.8  # the largest remainders hold collisions
_NOISE_FLOOR = 0.05  # of the mean variance
_ROUNDING_FLOOR = 1e-4  # of the largest value


def _aligned(waveforms: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Each moved by up to a sample to where it best matches the mean peak."""
    index = np.arange(waveforms.shape[2])
    shifters = lanczos(index + _SHIFTS[:, None, None] - index[:, None])
    shifters /= shifters.sum(axis=1, keepdims=True)
    shifted_peaks = (peak @ shifters.transpose(0, 2, 1)).reshape(len(shifters), -1)
    best = np.abs(waveforms.reshape(len(waveforms), -1) @ shifted_peaks.T).argmax(axis=1)
    aligned = np.empty_like(waveforms)
    for shift in np.unique(best):
        aligned[best == shift] = waveforms[best == shift] @ shifters[shift]
    return aligned


def _mean_peak(waveforms: np.ndarray) -> np.ndarray:
    mean = waveforms.mean(axis=0)
    _, peak = np.unravel_index(np.abs(mean).argmax(), mean.shape)
    taper = np.exp(-0.5 * ((np.arange(mean.shape[1]) - peak) / _PEAK_WIDTH_SAMPLES) ** 2)
    return (mean - mean.mean(axis=1, keepdims=True)) * taper


def _noise_of(waveforms: np.ndarray, *, max_clusters: int, rng: np.random.Generator) -> np.ndarray:
    count = len(waveforms)
    flat = waveforms.reshape(count, -1)
    flat = flat / max(np.abs(flat).max(), 1e-300)
    classes = int(np.clip(count // _WAVEFORMS_PER_CLUSTER, 1, max_clusters))
    labels = kmeans(flat, classes=classes, restarts=1, rng=rng).labels_
    clusters = [waveforms[labels == label] for label in np.unique(labels)]
    remainders = np.concatenate([cluster - cluster.mean(axis=0) for cluster in clusters])
    smallest_first = np.argsort((remainders**2).sum(axis=(1, 2)), kind="stable")
    return remainders[smallest_first[: max(1, int(_NOISE_SHARE * count))]]


def _stationary(covariance: np.ndarray) -> np.ndarray:
    """Noise is the same at all times; differences between spikes are not."""
    samples = len(covariance)
    by_lag = [np.median(covariance.diagonal(lag)) * (1 - lag / samples) for lag in range(samples)]
    return scipy.linalg.toeplitz(by_lag)


def _inverse_root(covariance: np.ndarray, *, largest_value: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    floor = _NOISE_FLOOR * values.clip(0).mean() + (_ROUNDING_FLOOR * largest_value) ** 2 + 1e-300
    return vectors / np.sqrt(values.clip(0) + floor) @ vectors.T


def _spatial_whitening(noise: np.ndarray) -> np.ndarray:
    channels = noise.shape[1]
    if channels == 1:
        return np.ones((1, 1))
    by_channel = noise.transpose(1, 0, 2).reshape(channels, -1)
    products = by_channel @ by_channel.T
    return _inverse_root(products / max(products.diagonal().mean(), 1e-300), largest_value=1.0)


@dataclass(frozen=True)
class Conditioner:
    """Centres, aligns and whitens (spikes, channels, samples) waveforms."""

    peak: np.ndarray | None  # None if they are not aligned
    centre: np.ndarray
    temporal: np.ndarray
    spatial: np.ndarray

    @staticmethod
    def fit(waveforms: np.ndarray, rng: np.random.Generator) -> "Conditioner":
        _, channels, samples = waveforms.shape
        is_waveform = samples >= _MIN_WAVEFORM_SAMPLES
        noise = _noise_of(
            waveforms, max_clusters=_MAX_WAVEFORM_CLUSTERS if is_waveform else _MAX_FEATURE_CLUSTERS, rng=rng
        )
        covariance = np.einsum("ecs,ect->st", noise, noise, optimize=True) / (len(noise) * channels)
        if is_waveform:
            covariance = _stationary(covariance)
        temporal = _inverse_root(covariance, largest_value=float(np.abs(waveforms).max()))
        return Conditioner(
            peak=_mean_peak(waveforms) if is_waveform else None,
            centre=np.median(waveforms, axis=(0, 2))[:, None],
            temporal=temporal,
            spatial=_spatial_whitening(noise @ temporal),
        )

    def __call__(self, waveforms: np.ndarray) -> np.ndarray:
        waveforms = waveforms - self.centre
        if self.peak is not None:
            waveforms = _aligned(waveforms, self.peak)
        return (self.spatial @ waveforms @ self.temporal).astype(np.float32)
