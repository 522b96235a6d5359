"""Sorting a recording in spans that do not depend on each other, and so in parallel."""

from dataclasses import dataclass
from functools import partial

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
from .chunks import PeakFinder, match_chunk, peaks_of, read_whitened
from .drifting import DriftingBank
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

    def sort(self, source: Source, spans: list[Span], job: Job, *, find_peaks: PeakFinder) -> Found:
        drifting = DriftingBank(self.bank, self.whitening.variance, self.rules)
        if self.keyframes is not None:
            spans = self.keyframes.steady_parts(spans, source)

        def in_span(span: Span) -> tuple[np.ndarray, Work]:
            signal = read_whitened(
                source, span, band_hz=self.band_hz, whitening=self.whitening, window=self.window, rules=self.rules
            )
            bank = drifting.at_start
            if self.keyframes is not None:
                bank = drifting.at(self.keyframes.places_in(span, source, self.bank.support[:, 0]))
            origin = signal.chunk.first_sample
            peaks = peaks_of(signal.chunk, find_peaks, origin=origin)
            matched = match_chunk(signal, bank, self.rules, origin=origin, peaks=peaks)
            return matched.spikes, matched.work

        tallies = FitTallies(len(self.bank))
        unit_spikes = UnitSpikes(self.bank, drifting.at_start, self.rules, tallies=tallies)
        found = []
        works = []
        for span, (spikes, work) in zip(spans, job.map_anywhere(in_span, spans)):
            if span.start == 0:
                unit_spikes.start_segment()
            found.append(SpanSpikes(span.segment, *unit_spikes(spikes)))
            works.append(work)
        report_work(works, source, job, during="sorting")
        return Found(found, source.large_peaks, partial(weigh_evidence, self.bank, tallies, window=self.window))
