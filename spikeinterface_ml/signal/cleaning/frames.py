"""Each channel's size in frames of about a millisecond, which most rules work on."""

from typing import NamedTuple

import numpy as np
from numba import njit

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
    if not flags.any():
        return None
    return flags[: len(flags) // frame * frame].reshape(-1, frame, flags.shape[1]).max(axis=1)


@njit(cache=True, nogil=True, fastmath=True)
def measure_frames(traces: np.ndarray, frame: int) -> Frames:
    """Of the whole frames in (samples, channels) traces."""
    shape = (len(traces) // frame, traces.shape[1])
    frames = Frames(np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    share = np.float32(1 / frame)
    for index in range(shape[0]):
        powers = frames.powers[index]
        step_powers = frames.step_powers[index]
        peaks = frames.peaks[index]
        for row in range(index * frame, (index + 1) * frame):
            values = traces[row]
            earlier = traces[max(row - 1, index * frame)]
            for channel in range(shape[1]):
                value = values[channel]
                step = value - earlier[channel]
                powers[channel] += share * value * value
                step_powers[channel] += share * step * step
                peaks[channel] = max(peaks[channel], abs(value))
    return frames
