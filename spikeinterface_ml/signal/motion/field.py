"""The tissue's shift over time and depth."""

from dataclasses import dataclass

import numpy as np

from ...core.storage import Arrays, expect
from .anchors import Anchors

BIN_S = 0.5
_STORED_NAME = "motion_um"


@dataclass(frozen=True)
class Field:
    """Times are on the source's timeline. A positive shift moves the cells to a greater y."""

    anchors: Anchors
    shifts_um: np.ndarray  # (bins, anchors)
    bin_samples: int

    @staticmethod
    def still(anchors: Anchors, *, rate_hz: float) -> "Field":
        return Field(anchors, np.zeros((1, anchors.count)), bin_samples=round(BIN_S * rate_hz))

    @property
    def moves(self) -> bool:
        return bool(self.shifts_um.any())

    def to_arrays(self) -> Arrays:
        return {_STORED_NAME: self.shifts_um} if self.moves else {}

    @staticmethod
    def from_arrays(arrays: Arrays, anchors: Anchors, *, rate_hz: float) -> "Field":
        still = Field.still(anchors, rate_hz=rate_hz)
        if _STORED_NAME not in arrays:
            return still
        expect(arrays[_STORED_NAME], np.float64, (None, anchors.count))
        return Field(anchors, arrays[_STORED_NAME], still.bin_samples)

    def at_anchors(self, times: np.ndarray) -> np.ndarray:
        """(times, anchors)"""
        return self.shifts_um[(times // self.bin_samples).astype(int).clip(0, len(self.shifts_um) - 1)]

    def at(self, times: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """For events with those times and channels."""
        return (self.at_anchors(times) * self.anchors.weights[channels]).sum(axis=1)
