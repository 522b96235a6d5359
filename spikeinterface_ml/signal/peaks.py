"""Detected peaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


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
