"""A beam is a cell's virtual electrode: the mix of channels that keeps it, and cancels its neighbours and the field."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

from .band_chunk import BandChunk
from .bands import AP, LFP, STEPS_PER_MS
from .features import WAVEFORM_BEFORE, WAVEFORM_LENGTH, reached_channels
from .signatures import Signatures
from .views import FAST, SLOW

# Tuned.
_NEIGHBOUR_WEIGHT = 0.02  # other cells count as if they fired this share of the time
_SPATIAL_RIDGE = 0.01  # of the mean variance, plus:
_MIN_VARIANCE = 1e-3
_TEMPORAL_RIDGE = 0.02
_COVARIANCE_STRIDE = 3
_MIN_MATCH = 0.35  # of the mean waveform's size
_BEYOND_SPAN_MS = 5  # the network may still move an onset into the span

# The steps after an onset at which the fast band, its envelope and the slow band describe an event.
_FAST_LAGS = np.arange(-6, 20)
_ENVELOPE_LAGS = np.arange(-20, 100, 8)
_SLOW_LAGS = np.arange(-40, 140, 5)
DESCRIPTION_LENGTH = len(_FAST_LAGS) + len(_ENVELOPE_LAGS) + len(_SLOW_LAGS)


def _mixed(signals: np.ndarray, *, inside: slice, footprint: np.ndarray, other_footprints: np.ndarray) -> np.ndarray:
    """The mix with the least variance in which the cell has a size of 1."""
    sample = signals[:, inside][:, ::_COVARIANCE_STRIDE]
    covariance = sample @ sample.T / sample.shape[1] + _NEIGHBOUR_WEIGHT * other_footprints.T @ other_footprints
    covariance += (_SPATIAL_RIDGE * covariance.trace() / len(footprint) + _MIN_VARIANCE) * np.eye(len(footprint))
    weights = np.linalg.solve(covariance, footprint)
    return (weights / max(weights @ footprint, 1e-12)).astype(np.float32) @ signals


def _at_lags(signal: np.ndarray, steps: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return signal[(steps[:, None] + lags).clip(0, len(signal) - 1)]


def _working_channels(bands: BandChunk, main_channel: int) -> np.ndarray:
    """Those near a cell. A failed channel has no noise of its own, so the mix would put all its weight there."""
    channels = reached_channels(bands.layout)[main_channel]
    channels = channels[channels < len(bands.layout)]
    is_working = bands.is_working[channels]
    return channels[is_working] if is_working.any() else channels


class Beam:
    """One unit's two bands in one chunk."""

    def __init__(self, bands: BandChunk, signatures: Signatures, unit: int) -> None:
        sizes = signatures.sizes[unit]
        channels = _working_channels(bands, int(sizes.argmax()))
        self.main_channel = int(channels[sizes[channels].argmax()])
        self._waveforms = signatures.waveforms[unit]
        self._inside = bands.inside
        footprints = signatures.footprints[:, :, channels]
        self._signals = [
            _mixed(
                bands.planes[plane, channels],
                inside=bands.inside,
                footprint=footprints[unit, band],
                other_footprints=np.delete(footprints[:, band], unit, axis=0),
            )
            for band, plane in ((FAST, AP), (SLOW, LFP))
        ]

    def _matched_filter(self) -> np.ndarray:
        """At each step, the size of the mean waveform that would start there, given each band's own spectrum."""
        length = len(self._signals[FAST])
        size = scipy.fft.next_fast_len(length + WAVEFORM_LENGTH, real=True)
        filtered = 0.0
        energy = 1e-9
        for signal, waveform in zip(self._signals, self._waveforms.astype(float)):
            spectrum = scipy.fft.rfft(signal, size)
            covariance = scipy.fft.irfft(np.abs(spectrum) ** 2, size)[:WAVEFORM_LENGTH].astype(float) / length
            covariance[0] += _TEMPORAL_RIDGE * covariance[0] + 1e-12
            weights = scipy.linalg.solve_toeplitz(covariance, waveform)
            filtered = filtered + spectrum * scipy.fft.rfft(weights, size).conj()
            energy = energy + weights @ waveform
        return np.roll(scipy.fft.irfft(filtered, size), WAVEFORM_BEFORE)[:length] / energy

    def matches(self) -> np.ndarray:
        """The steps at which the signal resembles the start of the mean waveform. Simple spikes often do."""
        match = self._matched_filter()
        is_peak = match == scipy.ndimage.maximum_filter1d(match, 2 * STEPS_PER_MS + 1)
        steps = np.flatnonzero(is_peak & (match > _MIN_MATCH))
        beyond = _BEYOND_SPAN_MS * STEPS_PER_MS
        return steps[(steps > self._inside.start - beyond) & (steps < self._inside.stop + beyond)]

    def describe(self, steps: np.ndarray) -> np.ndarray:
        fast, slow = self._signals
        envelope = scipy.ndimage.uniform_filter1d(np.abs(fast), STEPS_PER_MS)
        parts = [
            _at_lags(fast, steps, _FAST_LAGS),
            _at_lags(envelope, steps, _ENVELOPE_LAGS),
            _at_lags(slow, steps, _SLOW_LAGS),
        ]
        return np.concatenate(parts, axis=1).astype(float)
