"""From spans of a recording to detected spikes and their features, the same in fitting and in sorting."""

import numpy as np

from ..core.jobs import Job
from ..signal.geometry import Layout
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Chunk, Span
from ..signal.whitening import Whitening
from ..units.matching.chunks import MARGIN_MS
from .detection import detect_peaks
from .features import MAX_SITE_CHANNELS, cut_snippets, find_sites
from .paper.differences import differences
from .params import PseudoSorterParams

_MAX_RIVAL_CHANNELS = 2 * MAX_SITE_CHANNELS


class Extractor:
    """`stretch` lengthens all windows, which is the same as taking the sampling rate to be that much higher."""

    def __init__(
        self, source: Source, layout: Layout, whitening: Whitening, params: PseudoSorterParams, *, stretch: float
    ) -> None:
        self.source = source
        self.sites = find_sites(layout, params.radius_um)
        self._rivals = layout.neighbours(params.radius_um, _MAX_RIVAL_CHANNELS)
        self._whitening = whitening
        self._params = params
        self._stretched_rate_hz = source.rate_hz * stretch
        self._margin = source.samples(MARGIN_MS * stretch + params.dead_time_ms * stretch)

    def read(self, span: Span) -> Chunk:
        return self.source.filtered(
            span, margin=self._margin, band_hz=(self._params.freq_min_hz, self._params.freq_max_hz)
        )

    def detect(self, chunk: Chunk, *, keeps_tails: bool = False) -> Peaks:
        """Their times index the chunk."""
        return detect_peaks(
            chunk, self._rivals, rate_hz=self._stretched_rate_hz, params=self._params, keeps_tails=keeps_tails
        )

    def features(self, chunk: Chunk, peaks: Peaks) -> np.ndarray:
        channels = self.sites.channels[self.sites.of_channel[peaks.channels]]
        if self._params.whiten:
            return cut_snippets(
                self._whitening.apply(chunk.traces), peaks.times, channels, rate_hz=self._stretched_rate_hz
            )
        return differences(cut_snippets(chunk.traces.T, peaks.times.round(), channels, rate_hz=self._stretched_rate_hz))

    def detect_all(self, spans: list[Span], job: Job) -> Peaks:
        """Their times are on the source's timeline."""

        def in_span(span: Span) -> Peaks:
            chunk = self.read(span)
            # Templates can tell a large spike's tail from a cell that follows it.
            peaks = self.detect(chunk, keeps_tails=self._params.match_templates)
            return peaks._replace(times=peaks.times + self.source.timeline_start(span.segment) + chunk.first_sample)

        return Peaks.join(list(job.map_anywhere(in_span, spans)))

    def features_of_all(self, peaks: Peaks, spans: list[Span], job: Job) -> np.ndarray:
        """For some of the peaks of `detect_all`, in order of time."""

        def in_span(span: Span) -> np.ndarray:
            chunk = self.read(span)
            start, stop = self.source.timeline_range(span)
            inside = peaks.between(start, stop)
            return self.features(chunk, inside._replace(times=inside.times - start + chunk.margin))

        return np.concatenate(list(job.map(in_span, spans)))
