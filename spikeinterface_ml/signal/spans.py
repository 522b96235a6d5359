"""Stretches of a recording, before and after filtering."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .filters import GOOD

LEAST_WEIGHT = 1e-5  # as good as 0, but it can be undone
# Tuned. A spike is not reported, or learnt from, if a sample this close to its time is masked.
CLEAR_BEFORE_MS = 0.1
CLEAR_AFTER_MS = 1.0


class Span(NamedTuple):
    segment: int
    start: int
    stop: int

    @property
    def samples(self) -> int:
        return self.stop - self.start

    def widened(self, margin: int) -> "Span":
        return Span(self.segment, self.start - margin, self.stop + margin)

    def rows_of(self, start: int, stop: int) -> slice:
        """The part of a range of samples that lies in the span, as rows of the span's traces."""
        return slice(min(max(start - self.start, 0), self.samples), min(max(stop - self.start, 0), self.samples))


class Weighting(NamedTuple):
    """From `row` on, each channel was multiplied by its weight, and templates must be too."""

    row: int
    weights: np.ndarray  # 1 for a sound channel, less for a noisy one, 0 for a dead one
    gains: np.ndarray | float = 1.0  # the amplifier's, over the usual; they were undone

    @property
    def factors(self) -> np.ndarray:
        return (self.weights.clip(LEAST_WEIGHT) / self.gains).astype(np.float32)


def weighted_rows(weightings: tuple[Weighting, ...], rows: int) -> Iterator[tuple[slice, Weighting]]:
    stops = [weighting.row for weighting in weightings[1:]] + [rows]
    for weighting, stop in zip(weightings, stops):
        yield slice(weighting.row, stop), weighting


@dataclass(frozen=True)
class Chunk:
    """A filtered span with its margins, in units of the noise."""

    span: Span
    margin: int
    traces: np.ndarray  # (samples, channels)
    flags: np.ndarray
    weightings: tuple[Weighting, ...] = ()  # none if all channels are sound throughout

    @property
    def first_sample(self) -> int:
        return self.span.start - self.margin

    @property
    def inside(self) -> slice:
        """The rows of the span itself."""
        return slice(self.margin, self.margin + self.span.samples)

    def owns(self, samples: np.ndarray) -> np.ndarray:
        """Which indices into `traces` lie in the span itself."""
        return (samples >= self.inside.start) & (samples < self.inside.stop)

    def is_clear(self, samples: np.ndarray, channels: np.ndarray, *, rate_hz: float) -> np.ndarray:
        """Which events have no masked sample near them."""
        if self.flags.max(initial=GOOD) == GOOD:  # the usual case
            return np.ones(len(samples), bool)
        window = (samples[:, None] + clear_offsets(rate_hz)).clip(0, len(self.flags) - 1)
        return ~self.flags[window, channels[:, None]].any(axis=1)


def clear_offsets(rate_hz: float) -> np.ndarray:
    """From a spike's time to the samples that must not be masked."""
    return np.arange(-round(CLEAR_BEFORE_MS * rate_hz / 1000), round(CLEAR_AFTER_MS * rate_hz / 1000) + 1)
