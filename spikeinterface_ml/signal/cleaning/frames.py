"""Each channel's size in frames of about a millisecond, which most rules work on."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ...core import simd
from ...core.simd import LANES

FRAME_MS = 1.0


class Frames(NamedTuple):
    """Each is (frames, channels)."""

    powers: np.ndarray  # the mean square
    step_powers: np.ndarray  # the same of the steps from sample to sample, which is small for slow waves
    peaks: np.ndarray

    def select(self, rows: slice) -> "Frames":
        return Frames(self.powers[rows], self.step_powers[rows], self.peaks[rows])


def flags_by_frame(flags: np.ndarray, frame: int) -> np.ndarray | None:
    """The highest of each whole frame; None if there are none."""
    if not np.count_nonzero(flags):  # faster than `any`
        return None
    return flags[: len(flags) // frame * frame].reshape(-1, frame, flags.shape[1]).max(axis=1)


@njit(no_cpython_wrapper=True)
def _measure_tile(traces: np.ndarray, rows: range, first_channel: int, scratch: np.ndarray) -> None:
    """Put 16 channels' sums of squares, those of their steps, and their peaks into the rows of `scratch`."""
    squares = simd.zeros()
    step_squares = simd.zeros()
    peaks = simd.zeros()
    earlier = simd.zeros()
    for row in rows:
        at = row * traces.shape[1] + first_channel
        if at + LANES <= traces.size:  # lanes past the last channel hold other samples, and are not used
            value = simd.load(traces, at)
        else:
            for lane in range(min(LANES, traces.shape[1] - first_channel)):
                scratch[0, lane] = traces[row, first_channel + lane]
            value = simd.load(scratch, 0)
        step = simd.zeros() if row == rows.start else simd.subtract(value, earlier)
        size = simd.add(simd.relu(value), simd.relu(simd.subtract(simd.zeros(), value)))
        squares = simd.multiply_add(value, value, squares)
        step_squares = simd.multiply_add(step, step, step_squares)
        peaks = simd.if_less(peaks, size, size, peaks)
        earlier = value
    simd.store(scratch, 0, squares)
    simd.store(scratch, LANES, step_squares)
    simd.store(scratch, 2 * LANES, peaks)


@njit(cache=True, nogil=True)
def measure_frames_into(traces: np.ndarray, frame: int, sizes: np.ndarray, first_row: int) -> None:
    """`sizes` are the three arrays of `Frames`, stacked."""
    count = len(traces) // frame
    channels = traces.shape[1]
    scratch = np.zeros((3, LANES), np.float32)
    share = np.float32(1 / frame)
    for index in range(count):
        for first_channel in range(0, channels, LANES):
            _measure_tile(traces, range(index * frame, (index + 1) * frame), first_channel, scratch)
            for lane in range(min(LANES, channels - first_channel)):
                row = np.uint64(first_row + index)  # unsigned: no test for a negative index
                channel = np.uint64(first_channel + lane)
                sizes[0, row, channel] = share * scratch[0, lane]
                sizes[1, row, channel] = share * scratch[1, lane]
                sizes[2, row, channel] = scratch[2, lane]


def measure_frames(traces: np.ndarray, frame: int) -> Frames:
    """Of the whole frames in C-ordered float32 (samples, channels) traces."""
    sizes = np.empty((len(Frames._fields), len(traces) // frame, traces.shape[1]), np.float32)
    measure_frames_into(traces, frame, sizes, 0)
    return Frames(*sizes)
