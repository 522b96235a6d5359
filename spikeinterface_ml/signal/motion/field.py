"""The tissue's shift over time and depth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .anchors import Anchors

BIN_S = 0.5


@dataclass(frozen=True)
class Field:
    """Times are on the source's timeline. A positive shift moves the cells to a greater y."""

    anchors: Anchors
    shifts_um: np.ndarray  # (bins, anchors); the last bin lasts for ever
    bin_samples: int

    @staticmethod
    def still(anchors: Anchors, *, rate_hz: float) -> "Field":
        return Field(anchors, np.zeros((1, anchors.count)), bin_samples=round(BIN_S * rate_hz))

    @cached_property
    def moves(self) -> bool:
        return bool(self.shifts_um.any())

    def at_anchors(self, times: np.ndarray) -> np.ndarray:
        """(times, anchors)"""
        return self.shifts_um[(times // self.bin_samples).astype(int).clip(0, len(self.shifts_um) - 1)]

    def at(self, times: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """For events with those times and channels."""
        return np.vecdot(self.at_anchors(times), self.anchors.weights[channels])
