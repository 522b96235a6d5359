"""Templates, signals and clusters made from formulas, for testing the engine's steps one by one.

Everything is already whitened: noise, where there is any, has a variance of 1.
"""

from types import SimpleNamespace

import numpy as np

from spikeinterface_ml.signal.geometry import Layout
from spikeinterface_ml.signal.whitening import Whitening
from spikeinterface_ml.units.bank import DRIFT_RANK, Bank
from spikeinterface_ml.units.learning.cluster import Cluster
from spikeinterface_ml.units.learning.compact import compact
from spikeinterface_ml.units.learning.sample import Extent, Sample
from spikeinterface_ml.units.matching.rules import make_rules
from spikeinterface_ml.units.window import Window

RATE_HZ = 20_000.0
WINDOW = Window(RATE_HZ, matched_after_ms=1.6, after_ms=2.6)


def extent_of(support):
    """For a signal that was neither filtered nor whitened."""
    ones = np.ones((len(support), 1), np.float32)
    whitening = Whitening(ones, neighbours=np.arange(len(support))[:, None], spatial=ones, variance=ones[:, 0])
    return Extent(WINDOW, np.array(support), max_feature_channels=2, high_pass_hz=1e-3, whitening=whitening)


EXTENT = extent_of([[0, 1], [1, 0]])
NOISE_VARIANCE = np.ones(2, np.float32)
MIN_GAIN = 24.0


def sample_of(extent=EXTENT):
    """What the steps that need no signal know of one."""
    channels = len(extent.support)
    return Sample(
        source=SimpleNamespace(rate_hz=RATE_HZ, seconds=lambda spans: 60.0),
        layout=Layout(np.zeros((channels, 2)), group_indices=np.zeros(channels, int)),
        extent=extent,
        rules=rules()._replace(residual_threshold=3.6),
        **dict.fromkeys(["spans", "band_hz", "trial_peaks", "sure_peaks"]),
    )


def rules(*, follow_drift=False, window=WINDOW):
    return make_rules(
        window,
        hop=20,
        look_ahead=40,
        settle_ms=2.0,
        min_gain=MIN_GAIN,
        residual_threshold=1.0,
        follow_drift=follow_drift,
    )


def spike(sizes, *, width=2.0, time=WINDOW.before, samples=WINDOW.length):
    """A Mexican hat of norm 1, times each channel's size. Its energy is the sum of the squared sizes."""
    x = (np.arange(samples) - time) / width
    hat = (x**2 - 1) * np.exp(-(x**2) / 2) / np.sqrt(0.75 * np.sqrt(np.pi) * width)
    return np.outer(sizes, hat).astype(np.float32)


def bank_of(waveforms, *, units=None, amplitude_spread=0.1, drift=None):
    """At 5 Hz a template's prior adds nothing to its gain. Each may drift along its own shape in time."""
    count = len(waveforms)
    basis = np.zeros((count, DRIFT_RANK, waveforms[0].shape[1]), np.float32)
    basis[:, 0] = [waveform[0] / np.linalg.norm(waveform[0]) for waveform in waveforms]
    return Bank(
        waveforms=np.array(waveforms),
        support=np.tile(np.arange(len(waveforms[0])), (count, 1)),
        basis=basis,
        drift=np.zeros((1, count, len(waveforms[0]), DRIFT_RANK), np.float32) if drift is None else drift,
        amplitude_spread=np.full(count, amplitude_spread),
        rates_hz=np.full(count, 5.0),
        typical_residual=np.zeros(count),
        units=np.arange(count) if units is None else np.array(units),
        lags=np.zeros(count, np.int64),
    )


def noisy(rng, waveform, count):
    return waveform + rng.normal(size=(count, *waveform.shape))


def regular_times(count, *, start=1000, interval=2000):
    return start + interval * np.arange(count, dtype=float)


def cluster_of(snippets, times, *, typical_residual=0.0):
    """A matched cluster of (spikes, channels, samples) snippets."""
    mean = snippets.mean(axis=0).astype(np.float32)
    return Cluster(
        extent=EXTENT,
        channel=0,
        mean=mean,
        keyframe_offsets=np.zeros((1, *mean.shape), np.int16),
        keyframe_counts=np.array([float(len(times))]),
        snippets=compact((snippets - mean)[:, :, WINDOW.matched]),
        snippet_times=times,
        times=np.sort(times),
        typical_residual=typical_residual,
        typical_gain=float((mean**2).sum()),
    )


def neuron(rng, waveform, times, **options):
    return cluster_of(noisy(rng, waveform, len(times)), times, **options)
