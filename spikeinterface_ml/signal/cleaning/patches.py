"""Rectangles of samples and neighbouring channels."""

from collections.abc import Sequence

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..spans import Span

PATCH = np.dtype([("segment", "i8"), ("start", "i8"), ("stop", "i8"), ("first_channel", "i8"), ("stop_channel", "i8")])


def channels_of(patch: np.void) -> slice:
    return slice(int(patch["first_channel"]), int(patch["stop_channel"]))


def span_of(patch: np.void) -> Span:
    return Span(int(patch["segment"]), int(patch["start"]), int(patch["stop"]))


def clipped(patches: np.ndarray, span: Span) -> np.ndarray:
    """Those outside the span become empty."""
    patches = patches.copy()
    for name in ("start", "stop"):
        patches[name] = patches[name].clip(span.start, span.stop)
    return patches


class Patches:
    """In order of their starts. They may overlap."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        table = np.concatenate([np.empty(0, PATCH), *parts])
        table = table[table["stop"] > table["start"]]
        self.table = table[np.lexsort((table["start"], table["segment"]))]
        self._starts = self.table["segment"] * SEGMENT_GAP + self.table["start"]
        self._latest_stops = np.maximum.accumulate(self.table["segment"] * SEGMENT_GAP + self.table["stop"])

    @staticmethod
    def none() -> "Patches":
        return Patches([])

    def __len__(self) -> int:
        return len(self.table)

    def rows_in(self, span: Span) -> np.ndarray:
        """Of the patches that overlap a span."""
        origin = span.segment * SEGMENT_GAP
        first = self._latest_stops.searchsorted(origin + span.start, "right")
        rows = np.arange(first, self._starts.searchsorted(origin + span.stop))
        return rows[self.table["stop"][rows] > span.start] if len(rows) else rows

    def fill(self, values: np.ndarray, span: Span, value: float) -> None:
        for row in self.rows_in(span) if len(self) else ():
            _, start, stop, first_channel, stop_channel = self.table[row].tolist()
            values[span.rows_of(start, stop), first_channel:stop_channel] = value

    def samples_by_channel(self, channels: int) -> np.ndarray:
        """Where patches overlap, a sample counts once."""
        totals = np.zeros(channels, np.int64)
        covered_until = np.full(channels, -SEGMENT_GAP)
        for patch, start in zip(self.table, self._starts):
            part = channels_of(patch)
            stop = start + patch["stop"] - patch["start"]
            totals[part] += (stop - np.maximum(covered_until[part], start)).clip(0)
            covered_until[part] = np.maximum(covered_until[part], stop)
        return totals
