"""What comes before the detector in a stream: the filter, with the cleaning that was planned offline or is causal."""

from typing import Protocol

import numpy as np

from ..signal.cleaning.live import Cleaned
from ..signal.cleaning.patches import patches_of
from ..signal.filters import ARTEFACT
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Span
from ..units.matching.chunks import MARGIN_MS
from .detector import BAND_HZ


class Front(Protocol):
    large_peaks: list[Peaks]  # found so far, for the stream to account for

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned: ...

    def skip(self, samples: int) -> None: ...


class MaskLog:
    """A front that keeps the masks which another one sets in a segment, as PATCHes."""

    def __init__(self, front: Front, segment: int, masks: list[np.ndarray]) -> None:
        self._front = front
        self._segment = segment
        self._masks = masks
        self.large_peaks = front.large_peaks
        self.skip = front.skip

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        cleaned = self._front(raw, first_sample)
        if cleaned.flags is not None:
            span = Span(self._segment, first_sample, first_sample + len(raw))
            self._masks.append(patches_of(cleaned.flags == ARTEFACT, span))
        return cleaned


class PlannedFront:
    """For blocks that `source` has read from one of its segments."""

    def __init__(self, source: Source, segment: int) -> None:
        self._source = source
        self._segment = segment
        self.large_peaks: list[Peaks] = []  # the source has them all

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        span = Span(self._segment, first_sample, first_sample + len(raw))
        chunk = self._source.filtered(span, margin=self._source.samples(MARGIN_MS), band_hz=BAND_HZ)
        flags = chunk.flags[chunk.inside]
        weightings = tuple(each._replace(row=each.row - chunk.margin) for each in chunk.weightings)
        return Cleaned(chunk.traces[chunk.inside], flags if np.count_nonzero(flags) else None, weightings)

    def skip(self, samples: int) -> None:
        """Nothing here depends on the time that has passed."""
