"""Peaks too large to be noise. Each should be some unit's spike, and is counted if it is not."""

import numpy as np
from numba import njit

from ..geometry import Layout
from ..peaks import Peaks

LARGE_SIZE = 8.0  # tuned: cells of this size are sorted reliably, so one that is missed matters
# Tuned. A peak is part of another spike if a close channel has a larger one this near in time, ...
RIVAL_UM = 50.0
MAX_RIVALS = 13
SAME_SPIKE_FRAMES = 0.7
# ... or one that is this many times larger in the frames around it.
LOBE_RATIO = 1.4
FRAMES_BEFORE = 3
FRAMES_AFTER = 1


@njit(no_cpython_wrapper=True)
def _is_largest(traces: np.ndarray, peaks: np.ndarray, frame: int, row: int, rivals: np.ndarray) -> bool:
    size = abs(traces[row, rivals[0]])
    reach = round(SAME_SPIKE_FRAMES * frame)
    for rival in rivals:
        if rival == traces.shape[1]:  # no more rivals
            break
        for index in range(row // frame - FRAMES_BEFORE, row // frame + FRAMES_AFTER + 1):
            if peaks[index, rival] > LOBE_RATIO * size:
                return False
        for other in range(row - reach, row + reach + 1):
            if abs(traces[other, rival]) > size:
                return False
    return True


@njit(no_cpython_wrapper=True)
def _trough_before(trace: np.ndarray, row: int, frame: int) -> int:
    """The filter can make a spike's rebound as large as its trough, which is still the spike's time."""
    trough = row
    for earlier in range(row - round(SAME_SPIKE_FRAMES * frame), row):
        if trace[earlier] < trace[trough]:
            trough = earlier
    return trough if -trace[trough] * LOBE_RATIO > trace[row] > 0 else row


@njit(cache=True, nogil=True)
def _find(traces: np.ndarray, peaks: np.ndarray, frame: int, rivals: np.ndarray, min_size: float) -> np.ndarray:
    """As flat indices into the traces."""
    found = []
    channels = traces.shape[1]
    for index in range(FRAMES_BEFORE, len(peaks) - FRAMES_AFTER):
        for channel in range(channels):
            if peaks[index, channel] <= min_size:
                continue
            row = index * frame
            while row < (index + 1) * frame - 1 and abs(traces[row, channel]) < peaks[index, channel]:
                row += 1
            if _is_largest(traces, peaks, frame, row, rivals[channel]):
                found.append(_trough_before(traces[:, channel], row, frame) * channels + channel)
    return np.array(found, np.int64)


def find_large_peaks(
    traces: np.ndarray, frame_peaks: np.ndarray, *, frame: int, layout: Layout, min_size: float = LARGE_SIZE
) -> Peaks:
    """In all frames but the first FRAMES_BEFORE and the last FRAMES_AFTER. Frame 0 starts at row 0."""
    found = _find(traces, frame_peaks, frame, layout.neighbours(RIVAL_UM, MAX_RIVALS), min_size)
    rows, channels = np.divmod(np.sort(found), traces.shape[1])
    return Peaks(rows, channels, np.abs(traces[rows, channels]))


def clear_of_masks(peaks: Peaks, frame_flags: np.ndarray | None, *, frame: int) -> Peaks:
    """Those beside a mask may be the rest of its artefact. `frame_flags` has the highest flag of each frame."""
    if frame_flags is None or not np.count_nonzero(frame_flags):
        return peaks
    around = peaks.times[:, None] // frame + np.arange(1 - FRAMES_BEFORE, FRAMES_AFTER + 1)
    return peaks.select(~frame_flags[around, peaks.channels[:, None]].any(axis=1))
