"""The tissue's shift over time and depth."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .anchors import Anchors


@dataclass(frozen=True)
class Field:
    """Times are on the source's timeline. A positive shift moves the cells to a greater y."""

    anchors: Anchors
    starts: np.ndarray  # of the bins, from 0; the last lasts for ever
    shifts_um: np.ndarray  # (bins, anchors)

    @staticmethod
    def still(anchors: Anchors) -> "Field":
        return Field(anchors, starts=np.zeros(1, np.int64), shifts_um=np.zeros((1, anchors.count)))

    @cached_property
    def moves(self) -> bool:
        return bool(self.shifts_um.any())

    def bins_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts[1:], times.astype(np.int64), "right")

    def at_anchors(self, times: np.ndarray) -> np.ndarray:
        """(times, anchors)"""
        return self.shifts_um[self.bins_of(times)]

    def at(self, times: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """For events with those times and channels."""
        return np.vecdot(self.at_anchors(times), self.anchors.weights[channels])

    def at_channels(self, time: int) -> np.ndarray:
        return self.anchors.weights @ self.at_anchors(np.array([time]))[0]

    def plus(self, other: "Field") -> "Field":
        starts = np.union1d(self.starts, other.starts)
        return Field(self.anchors, starts, self.at_anchors(starts) + other.at_anchors(starts))


class KnownMotion(NamedTuple):
    """Of a recording that a model sorts, counted from where the tissue lay in the fitted one."""

    field: Field
    lost_channels: np.ndarray  # where it could not be followed
