"""PseudoSorter's use of the template engine: its settings, learning from the network's classes, and sorting."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.jobs import Job
from ..core.storage import Arrays
from ..signal.found import Found, SpanSpikes
from ..signal.model import Fitted
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Span
from ..signal.whitening import Whitening
from ..templates.bank import Bank
from ..templates.evidence import FitTallies, weigh_evidence
from ..templates.learning.learn import Phase, learn_templates
from ..templates.learning.sample import Extent, Sample
from ..templates.learning.unit_rule import UnitRule
from ..templates.matching.chunks import match_chunk, read_whitened
from ..templates.matching.packed import pack
from ..templates.matching.rules import Rules, make_rules
from ..templates.matching.units import UnitSpikes
from ..templates.matching.work import Work, report_work
from ..templates.window import Window
from .classes import SiteClasses
from .features import MAX_SITE_CHANNELS
from .params import PseudoSorterParams

# Tuned. PseudoSorter does not stream, so it can wait longer for each spike than RT-Sort does.
_MATCHED_AFTER_MS = 1.6
_SUBTRACTED_AFTER_MS = 2.6
_HOP_MS = 1.0
_LOOK_AHEAD_MS = 2.0
_SETTLE_MS = 2.0
_MIN_GAIN = 19.0  # a spike of about 4.4 times the noise
_RESIDUAL_THRESHOLD = 3.6
_MAX_ROUNDS = 4
_TEMPLATE_RADIUS_FACTOR = 1.5  # times `radius_um`: a spike is subtracted further out than it is detected
_MAX_TEMPLATE_CHANNELS = 2 * MAX_SITE_CHANNELS


def _window(fitted: Fitted[PseudoSorterParams]) -> Window:
    return Window(
        fitted.calibration.rate_hz,
        matched_after_ms=_MATCHED_AFTER_MS,
        after_ms=_SUBTRACTED_AFTER_MS,
        stretch=fitted.params.stretch or 1.0,
    )


def _rules(window: Window, params: PseudoSorterParams) -> Rules:
    return make_rules(
        window,
        hop=window.samples(_HOP_MS),
        look_ahead=window.samples(_LOOK_AHEAD_MS),
        settle_ms=_SETTLE_MS,
        min_gain=_MIN_GAIN,
        residual_threshold=_RESIDUAL_THRESHOLD,
        resolve_overlaps=params.resolve_overlaps,
        follow_drift=False,
        limit_work=params.limit_work,
        try_earlier_peaks=params.try_earlier_peaks,
    )


@dataclass(frozen=True)
class TemplateUnits:
    whitening: Whitening
    bank: Bank

    @staticmethod
    def learn(
        fitted: Fitted[PseudoSorterParams],
        source: Source,
        *,
        spans: list[Span],
        whitening: Whitening,
        peaks: Peaks,
        classes: list[SiteClasses],
        job: Job,
    ) -> tuple["TemplateUnits", np.ndarray]:
        """Also returns the units' main channels."""
        params = fitted.params
        window = _window(fitted)
        support = fitted.calibration.layout.neighbours(
            _TEMPLATE_RADIUS_FACTOR * params.radius_um, _MAX_TEMPLATE_CHANNELS
        )
        sample = Sample(
            source=source,
            spans=spans,
            band_hz=fitted.calibration.band_hz,
            whitening=whitening,
            extent=Extent(window, support, feature_channels=min(MAX_SITE_CHANNELS, support.shape[1]), keyframes=1),
            rules=_rules(window, params),
            trial_peaks=Peaks.none(),
            sure_peaks=peaks,
            seeks_rare_cells=params.keep_rare_units,
        )
        learnt = learn_templates(
            sample,
            seeds=[seed for site in classes for seed in site.seeds(dense_only=True).values()],
            phases=[Phase(span_count=len(spans), max_rounds=_MAX_ROUNDS)],
            unit_rule=UnitRule.of(params, source, fitted.calibration.layout, min_spikes=params.min_spikes),
            regroup=params.n_units is None,
            job=job,
        )
        return TemplateUnits(whitening, learnt.bank), learnt.support[:, 0]

    def find(self, source: Source, spans: list[Span], fitted: Fitted[PseudoSorterParams], job: Job) -> Found:
        window = _window(fitted)
        rules = _rules(window, fitted.params)._replace(shuns_strangers=fitted.params.reject_new_cells)
        packed = pack(self.bank, self.whitening.variance, rules)

        def in_span(span: Span) -> tuple[SpanSpikes, np.ndarray, Work]:
            signal = read_whitened(
                source, span, band_hz=fitted.calibration.band_hz, whitening=self.whitening, window=window
            )
            matched = match_chunk(signal, packed, rules, origin=signal.chunk.first_sample, peaks=Peaks.none())
            return SpanSpikes.none_in(signal.chunk), matched.spikes, matched.work

        tallies = FitTallies(len(self.bank))
        unit_spikes = UnitSpikes(self.bank, packed, rules, tallies=tallies)
        found = []
        works = []
        for span, (no_spikes, spikes, work) in zip(spans, job.map(in_span, spans)):
            if span.start == 0:
                unit_spikes.start_segment()
            samples, units = unit_spikes(spikes)
            found.append(no_spikes._replace(samples=samples, units=units))
            works.append(work)
        report_work(works, source, job, during="sorting")
        return Found(found, source.large_peaks, partial(weigh_evidence, self.bank, tallies, window=window))

    def to_arrays(self) -> Arrays:
        return self.whitening.to_arrays() | self.bank.to_arrays()

    @staticmethod
    def from_arrays(arrays: Arrays, fitted: Fitted[PseudoSorterParams]) -> "TemplateUnits":
        channels = len(fitted.calibration.used)
        return TemplateUnits(
            whitening=Whitening.from_arrays(arrays, channels=channels),
            bank=Bank.from_arrays(arrays, window=_window(fitted), channels=channels, units=len(fitted.main_channels)),
        )
