"""Stretches of a recording, before and after filtering."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .filters import GOOD, count_lost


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

    def is_clear(self, samples: np.ndarray, channels: np.ndarray, *, before: int, after: int) -> np.ndarray:
        """Which events have no masked sample near them."""
        if self.flags.max(initial=GOOD) == GOOD:  # the usual case
            return np.ones(len(samples), bool)
        window = (samples[:, None] + np.arange(-before, after + 1)).clip(0, len(self.flags) - 1)
        return ~self.flags[window, channels[:, None]].any(axis=1)

    def count_masked(self) -> np.ndarray:
        """Each channel's missing or stuck samples in the span."""
        return count_lost(self.flags[self.inside])
