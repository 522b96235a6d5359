"""What comes before the detector in a stream: the filter, with the cleaning that was planned offline or is causal."""

from typing import Protocol

import numpy as np

from ..signal.cleaning.causal import Cleaned
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Span
from .detector import BAND_HZ


class Front(Protocol):
    large_peaks: list[Peaks]  # found so far, for the stream to account for

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned: ...

    def skip(self, samples: int) -> None: ...


class PlannedFront:
    """For blocks that `source` has read from one of its segments."""

    def __init__(self, source: Source, segment: int) -> None:
        self._source = source
        self._segment = segment
        self._filter = source.new_filter(BAND_HZ)
        self.large_peaks: list[Peaks] = []  # the source has them all

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        traces, flags = self._filter(raw)
        span = Span(self._segment, first_sample, first_sample + len(raw))
        weightings = self._source.correct_filtered(traces, flags, span)
        return Cleaned(traces, flags=flags if np.count_nonzero(flags) else None, weightings=weightings)

    def skip(self, samples: int) -> None:
        """Nothing here depends on the time that has passed."""
