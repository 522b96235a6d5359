"""How far a detection, or another sequence, lies from a sequence's profile."""

from typing import NamedTuple

import numpy as np
from numba import njit

_AGREEMENT_WEIGHT = 0.5  # in the cost, of the share of a detection's loose electrodes that the sequence has too


class Limits(NamedTuple):
    """See the parameters."""

    interval: float  # in samples
    amplitude: float
    clip_factor: float
    root_z: float
    loose_score: float
    min_loose: int
    min_inner_loose: int
    min_loose_fraction: float


class Profile(NamedTuple):
    """One sequence on its root's outer electrodes, the root first."""

    weights: np.ndarray
    intervals: np.ndarray
    amplitudes: np.ndarray
    loose: np.ndarray
    inner_loose: np.ndarray
    root_spread: float


@njit(cache=True, nogil=True)
def difference(
    weights: np.ndarray, interval_gaps: np.ndarray, amplitude_gaps: np.ndarray, reference: int, limits: Limits
) -> float:
    """The sum of two weighted means over the electrodes, each in units of its limit. Infinite if either exceeds 1.

    Intervals count from the electrode `reference`, so that one has no say in theirs.
    """
    interval = 0.0
    amplitude = 0.0
    for electrode, weight in enumerate(weights):
        amplitude += weight * min(abs(amplitude_gaps[electrode]) / limits.amplitude, limits.clip_factor)
        if electrode != reference:
            interval += weight * min(abs(interval_gaps[electrode]) / limits.interval, limits.clip_factor)
    total = weights.sum()
    interval /= max(total - weights[reference], 1e-9)
    amplitude /= max(total, 1e-9)
    return interval + amplitude if max(interval, amplitude) <= 1 else np.inf


@njit(no_cpython_wrapper=True)
def cost_of(
    scores: np.ndarray, intervals: np.ndarray, amplitudes: np.ndarray, profile: Profile, limits: Limits
) -> float:
    """Of one detection as a spike of the sequence; infinite if it fails a test."""
    if abs(amplitudes[0] - profile.amplitudes[0]) > limits.root_z * profile.root_spread:
        return np.inf
    reached = 0
    loose = 0
    agreeing = 0
    inner_agreeing = 0
    interval_gaps = np.empty(len(profile.weights), np.float32)
    amplitude_gaps = np.empty(len(profile.weights), np.float32)
    for electrode in range(len(profile.weights)):
        is_reached = scores[electrode] >= limits.loose_score
        reached += is_reached
        loose += profile.loose[electrode]
        agreeing += is_reached and profile.loose[electrode]
        inner_agreeing += is_reached and profile.inner_loose[electrode]
        expected = profile.amplitudes[electrode]
        amplitude_gaps[electrode] = (amplitudes[electrode] - expected) / max(expected, 1e-6)
        interval_gaps[electrode] = intervals[electrode] - profile.intervals[electrode]
    if agreeing < max(limits.min_loose, limits.min_loose_fraction * loose) or inner_agreeing < limits.min_inner_loose:
        return np.inf
    total = difference(profile.weights, interval_gaps, amplitude_gaps, np.int64(0), limits)
    return total - _AGREEMENT_WEIGHT * agreeing / max(reached, 1)
