"""Removing what would pass for a slow wave: the edges of masked samples, and failed channels. All in place."""

import numpy as np
import scipy.ndimage

from ..signal.cleaning.channel_periods import MIN_TRUSTED_WEIGHT
from ..signal.cleaning.reference import Reference
from ..signal.spans import Chunk, weighted_rows


def bridge_gaps(chunk: Chunk, *, reach: int) -> None:
    """The filter holds the last value through a gap, which may be a spike's peak. This joins the local medians."""
    if not chunk.flags.any():
        return
    for channel in np.flatnonzero(chunk.flags.any(axis=0)):
        trace = chunk.traces[:, channel]
        is_masked = chunk.flags[:, channel] > 0
        good = np.flatnonzero(~is_masked)
        if len(good):
            medians = scipy.ndimage.median_filter(trace[good], 2 * reach + 1)
            trace[is_masked] = np.interp(np.flatnonzero(is_masked), good, medians)


def fill_failed_channels(chunk: Chunk, *, near: np.ndarray) -> None:
    """With the mean of their working neighbours. Beside a silent channel, simple spikes pass for complex ones."""
    for rows, (_, weights, _) in weighted_rows(chunk.weightings, len(chunk.traces)):
        is_working = np.append(weights >= MIN_TRUSTED_WEIGHT, False)  # the last is for unused slots
        for channel in np.flatnonzero(~is_working[:-1]):
            neighbours = near[channel][is_working[near[channel]]]
            if len(neighbours):
                chunk.traces[rows, channel] += (1 - weights[channel]) * chunk.traces[rows, neighbours].mean(axis=1)


def subtract_fast_reference(chunk: Chunk, reference: Reference, *, width: int) -> None:
    """From a wide-band chunk, of which only the part that is faster than a mean over `width` samples is compared."""
    slow = scipy.ndimage.uniform_filter1d(chunk.traces, width, axis=0)
    fast = chunk.traces - slow
    reference.subtract(fast, chunk.flags, chunk.weightings)
    chunk.traces[:] = slow + fast
