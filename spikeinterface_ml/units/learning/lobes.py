"""Which lobe of a waveform gives a spike its time."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import hilbert

from ...signal.filters import undo_high_pass
from ..window import Window

# All tuned.
LEADING_LOBE_SHARE = 0.65  # two lobes of about one size would take turns as the largest, so the earlier is chosen
_LOBE_REACH_MS = 0.6  # an ordinary spike's lobes lie this close
_LATEST_PEAK_MS = 1.2
SAME_LOBE_MS = 0.15
_FIRST_FADED_MS = 1.0  # before the next spike of the fastest burst
_ENVELOPE_MS = 0.2
_MOST_GROWTH = 1.3  # in one round
_MAX_LAG_MS = 0.7  # a later lobe is the slow wave that follows a spike


class MainPeaks(NamedTuple):
    """Samples of a mean waveform."""

    fitted: int  # the lobe that a detector sees first
    timed: int  # the one that gives the spike its time


def _early(waveforms: np.ndarray, window: Window) -> np.ndarray:
    return waveforms[:, : window.before + window.samples(_LATEST_PEAK_MS)]


def largest_slot(waveforms: np.ndarray, window: Window) -> int:
    """Of (support, samples) waveforms."""
    return int(np.abs(_early(waveforms, window)).max(axis=1).argmax())


def main_peak(waveforms: np.ndarray, window: Window) -> int:
    """The sample of the largest channel's largest lobe, or of the lobe before if that is nearly as large."""
    waveform = _early(waveforms, window)[largest_slot(waveforms, window)]
    peak = int(np.abs(waveform).argmax())
    start = max(peak - window.samples(_LOBE_REACH_MS), 0)
    opposite = -np.sign(waveform[peak]) * waveform[start : peak + 1]
    if opposite.max() > LEADING_LOBE_SHARE * abs(waveform[peak]):
        return start + int(opposite.argmax())
    return peak


def main_peaks(filtered: np.ndarray, window: Window, *, high_pass_hz: float) -> MainPeaks:
    """The causal filter shrinks a spike's later lobes and adds a rebound, so the time is taken without it."""
    seen = main_peak(filtered, window)
    true = main_peak(undo_high_pass(filtered, window.rate_hz, high_pass_hz), window)
    if true < seen - window.samples(SAME_LOBE_MS):
        return MainPeaks(fitted=true, timed=true)
    is_later_lobe = window.samples(SAME_LOBE_MS) < true - seen <= window.samples(_MAX_LAG_MS)
    return MainPeaks(fitted=seen, timed=true if is_later_lobe else seen)


def follows_a_larger(rows: np.ndarray, channels: np.ndarray, traces: np.ndarray, window: Window) -> np.ndarray:
    """Such a peak may be a late lobe. Templates of one spike's several lobes would chase each other's errors."""
    own = window.samples(_LOBE_REACH_MS)
    offsets = np.arange(window.before - window.length, own + 1)
    sizes = np.abs(traces[(rows[:, None] + offsets).clip(0, len(traces) - 1), channels[:, None]])
    return offsets[sizes.argmax(axis=1)] < -own


@cache
def _envelope_matrices(length: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The Hilbert transform and the smoothing. As products, they take a fifth of the time."""
    turning = hilbert(np.eye(length), 2 * length)[:, :length].imag
    smoothing = uniform_filter1d(np.eye(length), max(window.samples(_ENVELOPE_MS), 1))
    return turning.astype(np.float32), smoothing.astype(np.float32)


def _envelopes(waveforms: np.ndarray, window: Window) -> np.ndarray:
    turning, smoothing = _envelope_matrices(waveforms.shape[1], window)
    return np.sqrt(waveforms**2 + (waveforms @ turning) ** 2) @ smoothing + 1e-9


def fading(waveforms: np.ndarray, window: Window, *, earlier: np.ndarray | None) -> np.ndarray:
    """Factors that keep a spike's envelope on each channel from rising again, much beyond an `earlier` template's.

    What rises there is mostly the next spike of a burst, or a follower's. In the template, it would never get its own.
    """
    first = window.before + window.samples(_FIRST_FADED_MS)
    tails = _envelopes(waveforms, window)[:, first:]
    allowed = np.minimum.accumulate(tails, axis=1)
    if earlier is not None:
        allowed = np.maximum(allowed, _MOST_GROWTH * _envelopes(earlier, window)[:, first:])
    factors = np.ones(waveforms.shape, np.float32)
    factors[:, first:] = (allowed / tails).clip(max=1)
    return factors
