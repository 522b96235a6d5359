"""Periods in which a channel was dead, noisy or had another gain."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..filters import UNTRUSTED
from ..geometry import Layout
from ..spans import Span, Weighting, weighted_rows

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

    def weightings_in(self, span: Span) -> tuple[Weighting, ...]:
        periods = self.in_span(span)
        if not len(periods):
            return ()
        bounds = np.unique(np.r_[span.start, periods["start"], periods["stop"], span.stop].clip(span.start, span.stop))
        weightings = []
        for start in bounds[:-1].tolist():
            current = periods[(periods["start"] <= start) & (periods["stop"] > start)]
            gains = np.ones(len(self.layout))
            weights = np.ones(len(self.layout))
            gains[current["channel"]] = current["gain"]
            np.minimum.at(weights, current["channel"], current["weight"])
            weightings.append(Weighting(start - span.start, weights, gains))
        return tuple(weightings)

    def flag_untrusted(self, flags: np.ndarray, weightings: tuple[Weighting, ...]) -> None:
        for rows, weighting in weighted_rows(weightings, len(flags)):
            is_near = (self.layout.distances_um[weighting.weights < MIN_TRUSTED_WEIGHT] <= _DISTORTED_UM).any(axis=0)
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
