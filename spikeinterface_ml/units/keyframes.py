"""What a bank's keyframes stand for: shifts of the tissue where it is seen to move, and otherwise moments in time."""

from dataclasses import dataclass

import numpy as np

from ..core.storage import Arrays, expect
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.spans import Span

# Tuned. A template changes nearly linearly over these steps.
_SHIFT_STEP_UM = 4.0
_TIME_STEP_S = 10.0
_STORED_NAME = "keyframe_values"


def _range_in(source: Source, field: Field) -> tuple[float, float]:
    """The least and the greatest shift, or time, in a source."""
    length = sum(source.lengths)
    if not field.moves:
        return 0, length
    shifts_um = field.at_anchors(np.arange(0, length, field.bin_samples))
    return shifts_um.min(), shifts_um.max()


@dataclass(frozen=True)
class Keyframes:
    """Of the fitted recording. A *place* is an index among them, and may lie between two."""

    values: np.ndarray  # evenly spaced: shifts in µm if the field moves, and else times on the source's timeline
    field: Field

    @staticmethod
    def covering(source: Source, field: Field, *, most: int) -> "Keyframes":
        first, last = _range_in(source, field)
        step = _SHIFT_STEP_UM if field.moves else _TIME_STEP_S * source.rate_hz
        count = min(int(np.ceil((last - first) / step)) + 1, most)
        return Keyframes(np.linspace(first, last, count), field)

    def __len__(self) -> int:
        return len(self.values)

    def cover(self, source: Source) -> bool:
        """Whether the tissue is never in a state beyond those that the templates were learnt in."""
        first, last = _range_in(source, self.field)
        return bool(self.values[0] <= first and last <= self.values[-1])

    def places(self, times: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Of events with those times and main channels."""
        values = self.field.at(times, channels) if self.field.moves else times
        return np.interp(values, self.values, np.arange(len(self)))

    def places_in(self, span: Span, source: Source, channels: np.ndarray) -> np.ndarray:
        """Of templates with those main channels, in the middle of a span."""
        start, stop = source.timeline_range(span)
        return self.places(np.full(len(channels), (start + stop) / 2), channels)

    def to_arrays(self) -> Arrays:
        return {_STORED_NAME: self.values}

    @staticmethod
    def from_arrays(arrays: Arrays, field: Field, *, count: int) -> "Keyframes | None":
        if _STORED_NAME not in arrays:
            return None
        expect(arrays[_STORED_NAME], np.float64, (count,))
        return Keyframes(arrays[_STORED_NAME], field)


def interpolation_weights(places: np.ndarray, count: int) -> np.ndarray:
    """(places, keyframes): how much of each keyframe a place has."""
    return (1 - np.abs(places[:, None] - np.arange(count))).clip(0).astype(np.float32)
