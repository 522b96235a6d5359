"""The paper's detection: a peak must be the largest in its own waveform, and come a dead time after the last spike."""

from typing import NamedTuple

import numpy as np
from numba import njit


class FirstPeakRule(NamedTuple):
    threshold: float
    artefact_size: float
    # In samples.
    before: int
    after: int
    dead_time: int


@njit(no_cpython_wrapper=True)
def _is_largest(sizes: np.ndarray, sample: int, channel: int, neighbours: np.ndarray, rule: FirstPeakRule) -> bool:
    for other in neighbours:
        for row in range(sample - rule.before, sample + rule.after):
            if sizes[row, other] > sizes[sample, channel]:
                return False
    return True


@njit(cache=True, nogil=True)
def find_first_peaks(sizes: np.ndarray, neighbours: np.ndarray, rule: FirstPeakRule) -> np.ndarray:
    """As flat indices into the (samples, channels) sizes. A channel and its neighbours count as one."""
    samples, channels = sizes.shape
    last_spikes = np.full(channels, -rule.dead_time - 1)
    found = []
    for sample in range(rule.before, samples - rule.after):
        for channel in range(channels):
            if not rule.threshold < sizes[sample, channel] < rule.artefact_size:
                continue
            near = neighbours[channel][neighbours[channel] < channels]
            is_dead = sample - last_spikes[near].max() <= rule.dead_time
            if not is_dead and _is_largest(sizes, sample, channel, near, rule):
                last_spikes[channel] = sample
                found.append(sample * channels + channel)
    return np.array(found, np.int64)
