"""Sorting a recording in spans that do not depend on each other, and so in parallel."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...core.jobs import Job
from ...signal.source import Source
from ...signal.spans import Span
from ...signal.whitening import Whitening
from ..bank import Bank
from ..evidence import FitTallies, weigh_evidence
from ..found import Found, SpanSpikes
from ..keyframes import Keyframes
from ..window import Window
from .chunks import PeakFinder, WhitenedChunk, match_chunk, peaks_of, read_whitened
from .drifting import DriftingBank
from .packed import PackedBank
from .rules import Rules
from .units import UnitSpikes
from .work import Work, report_work


@dataclass(frozen=True)
class SpanSorter:
    bank: Bank
    whitening: Whitening
    window: Window
    rules: Rules
    band_hz: tuple[float, float]
    keyframes: Keyframes | None  # None if the bank has only one

    @cached_property
    def _drifting(self) -> DriftingBank:
        return DriftingBank(self.bank, self.whitening.variance, self.rules)

    def bank_in(self, span: Span, source: Source) -> PackedBank:
        if self.keyframes is None:
            return self._drifting.at_start
        return self._drifting.at(self.keyframes.places_in(span, source, self.bank.support[:, 0]))

    def read(self, source: Source, span: Span) -> WhitenedChunk:
        return read_whitened(
            source, span, band_hz=self.band_hz, whitening=self.whitening, window=self.window, rules=self.rules
        )

    def sort(self, source: Source, spans: list[Span], job: Job, *, find_peaks: PeakFinder) -> Found:
        if self.keyframes is not None:
            spans = self.keyframes.steady_parts(spans, source)

        def in_span(span: Span) -> tuple[np.ndarray, Work]:
            signal = self.read(source, span)
            origin = signal.chunk.first_sample
            peaks = peaks_of(signal.chunk, find_peaks, origin=origin)
            matched = match_chunk(signal, self.bank_in(span, source), self.rules, origin=origin, peaks=peaks)
            return matched.spikes, matched.work

        tallies = FitTallies(len(self.bank))
        unit_spikes = UnitSpikes(self.bank, self._drifting.at_start, self.rules, tallies=tallies)
        found = []
        works = []
        for span, (spikes, work) in zip(spans, job.map_anywhere(in_span, spans)):
            if span.start == 0:
                unit_spikes.start_segment()
            found.append(SpanSpikes(span.segment, *unit_spikes(spikes)))
            works.append(work)
        report_work(works, source, job, during="sorting")
        return Found(found, source.large_peaks, partial(weigh_evidence, self.bank, tallies, window=self.window))
