"""Detected peaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit


class Peaks(NamedTuple):
    times: np.ndarray  # in samples
    channels: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def none() -> "Peaks":
        return Peaks(times=np.empty(0), channels=np.empty(0, np.int64), sizes=np.empty(0))

    @staticmethod
    def join(parts: Sequence["Peaks"]) -> "Peaks":
        """In order of time."""
        peaks = Peaks(*(np.concatenate(column) for column in zip(Peaks.none(), *parts)))
        return peaks.select(np.argsort(peaks.times, kind="stable"))

    def select(self, rows: np.ndarray | slice) -> "Peaks":
        return Peaks(self.times[rows], self.channels[rows], self.sizes[rows])

    def between(self, start: int, stop: int) -> "Peaks":
        """Those whose nearest sample is in the range. The peaks must be in order of time."""
        first, last = np.searchsorted(self.times, [start - 0.5, stop - 0.5])
        return self.select(slice(first, last))


@njit(cache=True, nogil=True)
def sizes_if_largest(
    traces: np.ndarray, rows: np.ndarray, channels: np.ndarray, rivals: np.ndarray, reach: int, min_share: float
) -> np.ndarray:
    """The size within `reach` of each peak, or 0 if it has less than that share of the largest on its rivals."""
    sizes = np.zeros(len(rows))
    for index, (row, channel) in enumerate(zip(rows, channels)):
        size = 0.0
        largest = 0.0
        for rival in rivals[channel]:
            if rival == traces.shape[1]:  # no more rivals
                break
            for other in range(row - reach, row + reach + 1):
                largest = max(largest, abs(traces[other, rival]))
            if rival == channel:  # always the first
                size = largest
        if size >= min_share * largest:
            sizes[index] = size
    return sizes
