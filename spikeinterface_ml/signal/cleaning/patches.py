"""Rectangles of samples and neighbouring channels."""

from collections.abc import Sequence

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..spans import Span

PATCH = np.dtype([("segment", "i8"), ("start", "i8"), ("stop", "i8"), ("first_channel", "i8"), ("stop_channel", "i8")])


def clipped(patches: np.ndarray, span: Span) -> np.ndarray:
    """Those outside the span become empty."""
    patches = patches.copy()
    for name in ("start", "stop"):
        patches[name] = patches[name].clip(span.start, span.stop)
    return patches


def patches_of(is_covered: np.ndarray, span: Span) -> np.ndarray:
    """For a span's (samples, channels). Neighbouring channels share a patch if theirs start and stop together."""
    channels, edges = np.nonzero(np.diff(is_covered.T, axis=1, prepend=False, append=False))
    runs = np.c_[edges[::2], edges[1::2], channels[::2]]
    runs = runs[np.lexsort(runs.T[::-1])]
    firsts = np.flatnonzero((np.diff(runs, axis=0, prepend=-2) != [0, 0, 1]).any(axis=1))
    patches = np.empty(len(firsts), PATCH)
    patches["segment"] = span.segment
    patches["start"], patches["stop"], patches["first_channel"] = (runs[firsts] + [span.start, span.start, 0]).T
    patches["stop_channel"] = patches["first_channel"] + np.diff(firsts, append=len(runs))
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

    @staticmethod
    def on_all_channels(periods: np.ndarray, channels: int) -> "Patches":
        """From rows of a segment, a start and a stop."""
        return Patches([np.array([(*period, 0, channels) for period in periods.tolist()], PATCH)])

    def __len__(self) -> int:
        return len(self.table)

    def rows_in(self, span: Span) -> np.ndarray:
        """Of the patches that overlap a span."""
        origin = span.segment * SEGMENT_GAP
        first = self._latest_stops.searchsorted(origin + span.start, "right")
        rows = np.arange(first, self._starts.searchsorted(origin + span.stop))
        return rows[self.table["stop"][rows] > span.start] if len(rows) else rows

    def cover(self, times: np.ndarray, *, reach: int) -> np.ndarray:
        """Which times lie within reach of a patch, on any channel. Their segments lie SEGMENT_GAP apart."""
        return self._latest_stops.searchsorted(times - reach, "right") < self._starts.searchsorted(times + reach)

    def fill(self, values: np.ndarray, span: Span, value: float) -> None:
        for row in self.rows_in(span) if len(self) else ():
            _, start, stop, first_channel, stop_channel = self.table[row].tolist()
            values[span.rows_of(start, stop), first_channel:stop_channel] = value

    def samples_by_channel(self, channels: int) -> np.ndarray:
        """Where patches overlap, a sample counts once."""
        totals = np.zeros(channels, np.int64)
        covered_until = np.full(channels, -SEGMENT_GAP)
        for patch, start in zip(self.table, self._starts):
            part = slice(patch["first_channel"], patch["stop_channel"])
            stop = start + patch["stop"] - patch["start"]
            totals[part] += (stop - np.maximum(covered_until[part], start)).clip(0)
            covered_until[part] = np.maximum(covered_until[part], stop)
        return totals
