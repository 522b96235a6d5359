"""A plain threshold or PCA in place of each network, to measure what the networks add. Each is a context manager."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.special import expit, logit
from sklearn.decomposition import PCA

from spikeinterface_ml.core import simd
from spikeinterface_ml.cusp.band_chunk import BandChunk
from spikeinterface_ml.cusp.bands import AP, LFP, STEPS_PER_MS
from spikeinterface_ml.pseudosorter.network import Layer
from spikeinterface_ml.pseudosorter.pseudolabels import _Training
from spikeinterface_ml.rt_sort.detector import Detector

# In units of the noise.
STRINGENT_SIZE = 5.0
LOOSE_SIZE = 3.5
SLOW_WAVE_SIZE = 4.0
SLOW_WAVE_MS = 8


class _ThresholdRun:
    """Scores that pass the detector's two thresholds where a trough passes the two sizes."""

    reads_raw = False
    delay = 0

    def __init__(self, detector: Detector) -> None:
        self._loose = logit(detector.loose_threshold)
        self._slope = (logit(detector.stringent_threshold) - self._loose) / (STRINGENT_SIZE - LOOSE_SIZE)

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        channels = filtered.shape[1]
        logits = np.zeros((len(filtered), simd.padded(channels)), np.float32)
        logits[:, :channels] = self._loose + self._slope * (-filtered - LOOSE_SIZE)
        return logits


@contextmanager
def threshold_for_rt_sort() -> Iterator[None]:
    with patch.object(Detector, "start", lambda detector, *_, **__: _ThresholdRun(detector)):
        yield


def _principal_components(training: _Training) -> None:
    size = training._params.latent_size
    fits = [PCA(size, random_state=0).fit(site.reshape(len(site), -1)) for site in training._features]
    weights = np.array([fit.components_.T for fit in fits], np.float32)
    biases = np.array([[-fit.components_ @ fit.mean_] for fit in fits], np.float32)
    training._encoders = [Layer(torch.tensor(weights), torch.tensor(biases))]


@contextmanager
def pca_for_pseudosorter() -> Iterator[None]:
    """Use it with `label_fractions=[]`, so that k-means gives the classes."""
    with patch.object(_Training, "pretrain", _principal_components):
        yield


def _onsets_of_slow_waves(
    bands: BandChunk, _network: Any, *, samples: np.ndarray, channels: np.ndarray, range_ms: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The largest fast peak in the range, and a chance that rises with the slow band after it."""

    def sizes(plane: int, steps: np.ndarray) -> np.ndarray:
        return np.abs(bands.planes[plane, channels[:, None], steps.clip(0, bands.planes.shape[2] - 1)])

    lags = np.arange(*(round(limit_ms * STEPS_PER_MS) for limit_ms in range_ms))
    steps = bands.to_steps(samples).round().astype(int)
    onsets = steps + lags[sizes(AP, steps[:, None] + lags).argmax(axis=1)]
    after = onsets[:, None] + np.arange(2 * STEPS_PER_MS, SLOW_WAVE_MS * STEPS_PER_MS)
    slow_sizes = sizes(LFP, after).max(axis=1) / bands.lfp_noise[channels]
    return bands.to_samples(onsets), expit(2 * (slow_sizes - SLOW_WAVE_SIZE))


@contextmanager
def threshold_for_cusp() -> Iterator[None]:
    with (
        patch("spikeinterface_ml.cusp.events.find_onsets", _onsets_of_slow_waves),
        patch("spikeinterface_ml.cusp.second_look.find_onsets", _onsets_of_slow_waves),
    ):
        yield
