"""Periods in which a channel was dead, noisy or had another gain, and rescaling it there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..filters import GOOD, UNTRUSTED
from ..geometry import Layout
from ..spans import Span, Weighting

# In a period, a channel is multiplied by `weight / gain`. `level` is its noise over the usual; 0 if it has no signal.
PERIOD = np.dtype(
    [
        ("segment", "i8"),
        ("start", "i8"),
        ("stop", "i8"),
        ("channel", "i8"),
        ("level", "f8"),
        ("gain", "f8"),
        ("weight", "f8"),
    ]
)
# Tuned. A channel with less weight distorts the spikes this close to it too much to learn from.
MIN_TRUSTED_WEIGHT = 0.5
_DISTORTED_UM = 75.0


def rescale(traces: np.ndarray, flags: np.ndarray, *, gains: np.ndarray, weights: np.ndarray) -> None:
    traces *= (weights / gains).astype(np.float32)
    flags[:, weights == 0] = GOOD  # the spikes there are found on the other channels


def weighted_rows(weightings: tuple[Weighting, ...], rows: int) -> Iterator[tuple[slice, np.ndarray]]:
    stops = [weighting.row for weighting in weightings[1:]] + [rows]
    for weighting, stop in zip(weightings, stops):
        yield slice(weighting.row, stop), weighting.weights


@dataclass(frozen=True)
class ChannelPeriods:
    table: np.ndarray  # of PERIOD
    layout: Layout
    is_for_learning: bool = False

    def for_learning(self) -> "ChannelPeriods":
        """Templates are learnt at their true size, so mildly noisy channels keep their full weight."""
        table = self.table.copy()
        table["weight"][table["weight"] >= MIN_TRUSTED_WEIGHT] = 1
        return replace(self, table=table, is_for_learning=True)

    def in_span(self, span: Span) -> np.ndarray:
        table = self.table
        return table[(table["segment"] == span.segment) & (table["start"] < span.stop) & (table["stop"] > span.start)]

    def rescale(self, traces: np.ndarray, flags: np.ndarray, span: Span) -> tuple[Weighting, ...]:
        periods = self.in_span(span)
        if not len(periods):
            return ()
        bounds = np.unique(np.r_[span.start, periods["start"], periods["stop"], span.stop].clip(span.start, span.stop))
        weightings = []
        for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist()):
            current = periods[(periods["start"] <= start) & (periods["stop"] > start)]
            gains = np.ones(traces.shape[1])
            weights = np.ones(traces.shape[1])
            gains[current["channel"]] = current["gain"]
            np.minimum.at(weights, current["channel"], current["weight"])
            rows = span.rows_of(start, stop)
            rescale(traces[rows], flags[rows], gains=gains, weights=weights)
            weightings.append(Weighting(rows.start, weights))
        return tuple(weightings)

    def flag_untrusted(self, flags: np.ndarray, weightings: tuple[Weighting, ...]) -> None:
        for rows, weights in weighted_rows(weightings, len(flags)):
            is_near = (self.layout.distances_um[weights < MIN_TRUSTED_WEIGHT] <= _DISTORTED_UM).any(axis=0)
            flags[rows, is_near] = UNTRUSTED

    def are_trusted(self, times: np.ndarray, channel: int) -> np.ndarray:
        """Whether a channel worked at those times, whose segments lie SEGMENT_GAP apart."""
        periods = self.table[(self.table["channel"] == channel) & (self.table["weight"] < MIN_TRUSTED_WEIGHT)]
        offsets = periods["segment"] * SEGMENT_GAP
        begun = np.searchsorted(np.sort(offsets + periods["start"]), times, "right")
        ended = np.searchsorted(np.sort(offsets + periods["stop"]), times, "right")
        return begun == ended

    def untrusted_samples(self) -> np.ndarray:
        """For each channel."""
        periods = self.table[self.table["weight"] < MIN_TRUSTED_WEIGHT]
        return np.bincount(periods["channel"], periods["stop"] - periods["start"], minlength=len(self.layout))
