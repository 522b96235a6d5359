"""What a bank's keyframes stand for: shifts of the tissue where it is seen to move, and otherwise moments in time."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..core.storage import Arrays, expect
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.spans import Span

# Tuned. A template changes nearly linearly over these steps.
SHIFT_STEP_UM = 4.0
JUMP_UM = 2 * SHIFT_STEP_UM  # across a wider gap, the spikes do not show how it changes
_TIME_STEP_S = 10.0
_STEP_GROWTH = 1.05  # until the keyframes are few enough
_STORED_NAME = "keyframe_values"


def _shifts_in(source: Source, field: Field) -> np.ndarray:
    return field.shifts_um[field.starts < sum(source.lengths)].ravel()


def _steps_around(shifts_um: np.ndarray, *, most: int) -> np.ndarray:
    """The steps on either side of each shift, and so none where the tissue only jumped across."""
    step_um = SHIFT_STEP_UM
    least_um = shifts_um.min()
    beyond_um = np.unique(np.ceil(shifts_um - least_um))
    while len(steps := np.union1d(np.floor(beyond_um / step_um), np.ceil(beyond_um / step_um))) > most:
        step_um *= _STEP_GROWTH
    return np.unique((least_um + step_um * steps).clip(max=shifts_um.max()))


@dataclass(frozen=True)
class Keyframes:
    """Of one recording. A *place* is an index among them, and may lie between two."""

    values: np.ndarray  # rising: shifts in µm if the field moves, and else times on the source's timeline
    field: Field

    @staticmethod
    def covering(source: Source, field: Field, *, most: int) -> "Keyframes":
        if field.moves:
            return Keyframes.at_shifts(source, field, most=most)
        length = sum(source.lengths)
        count = min(int(np.ceil(length / (_TIME_STEP_S * source.rate_hz))) + 1, most)
        return Keyframes(np.linspace(0, length, count), field)

    @staticmethod
    def at_shifts(source: Source, field: Field, *, most: int) -> "Keyframes":
        return Keyframes(_steps_around(_shifts_in(source, field), most=most), field)

    def __len__(self) -> int:
        return len(self.values)

    def cover(self, source: Source) -> bool:
        """Whether the tissue is never in a state beyond those that the templates were learnt in."""
        values = _shifts_in(source, self.field) if self.field.moves else np.array([sum(source.lengths)])
        return bool(self.values[0] <= values.min() and values.max() <= self.values[-1])

    def steady_parts(self, spans: list[Span], source: Source) -> list[Span]:
        """The spans, cut wherever the tissue has moved by a step, since each is matched with one set of templates."""
        field = self.field
        parts = []
        for span in spans:
            start, stop = source.timeline_range(span)
            first, last = field.bins_of(np.array([start, stop - 1]))
            cuts = [span.start]
            for later in range(first + 1, last + 1):
                if np.abs(field.shifts_um[later] - field.shifts_um[first]).max() > SHIFT_STEP_UM:
                    cuts.append(span.start + int(field.starts[later]) - start)
                    first = later
            parts += [Span(span.segment, *ends) for ends in itertools.pairwise([*cuts, span.stop])]
        return parts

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
