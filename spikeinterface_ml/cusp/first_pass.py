"""A cheap first pass: the network looks only where something stands out in one of the bands."""

import numpy as np
import scipy.ndimage

from .band_chunk import BandChunk
from .bands import LFP, STEPS_PER_MS
from .views import near_channels

# Tuned. The thresholds are on each band's envelope, in units of its noise.
_AP_THRESHOLD = 4.2
_LFP_THRESHOLD = 3.3
_REACH_MS = 3
# A complex spike that starts in the span may have its largest peak just outside.
_BEFORE_SPAN_MS = 6
_AFTER_SPAN_MS = 8
_EVERYWHERE_MS = 10  # less than the range in which the network places an onset


def _is_near_span(bands: BandChunk, steps: np.ndarray) -> np.ndarray:
    start = bands.inside.start - _BEFORE_SPAN_MS * STEPS_PER_MS
    stop = bands.inside.stop + _AFTER_SPAN_MS * STEPS_PER_MS
    return (steps > start) & (steps < stop)


def _strength_each_ms(bands: BandChunk) -> np.ndarray:
    """(channels, milliseconds): the larger of the two bands' power over that at its threshold."""
    fast_power = bands.fast_power_each_ms
    slow = bands.planes[LFP:, :, STEPS_PER_MS // 2 :: STEPS_PER_MS][:, :, : fast_power.shape[1]]
    slow_power = (slow**2).sum(axis=0)
    return np.maximum(fast_power / _AP_THRESHOLD**2, slow_power / (_LFP_THRESHOLD * bands.lfp_noise[:, None]) ** 2)


def find_candidates(bands: BandChunk) -> tuple[np.ndarray, np.ndarray]:
    """The steps and channels of envelope peaks that no neighbour exceeds within 3 ms."""
    strength = _strength_each_ms(bands)
    local_maxima = scipy.ndimage.maximum_filter1d(strength, 2 * _REACH_MS + 1, axis=1)
    channels, times_ms = np.nonzero((strength > 1) & (strength == local_maxima))
    local_maxima = np.pad(local_maxima, ((0, 1), (0, 0)))  # a row for neighbours that are not there
    rivals = local_maxima[near_channels(bands.layout)[channels], times_ms[:, None]].max(axis=1)
    steps = times_ms * STEPS_PER_MS + STEPS_PER_MS // 2
    is_kept = (strength[channels, times_ms] >= rivals) & _is_near_span(bands, steps)
    return steps[is_kept], channels[is_kept]


def everywhere(bands: BandChunk) -> tuple[np.ndarray, np.ndarray]:
    """Without the first pass: every channel, every 10 ms."""
    steps = np.arange(0, bands.planes.shape[2], _EVERYWHERE_MS * STEPS_PER_MS)
    channels, steps = np.meshgrid(np.arange(len(bands.layout)), steps[_is_near_span(bands, steps)])
    return steps.ravel(), channels.ravel()
