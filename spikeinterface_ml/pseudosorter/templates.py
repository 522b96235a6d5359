"""PseudoSorter's use of the template engine: its settings, learning from the network's classes, and sorting."""

from dataclasses import dataclass

from ..core.jobs import Job
from ..core.storage import Arrays
from ..pipeline.model import Fitted
from ..signal.cleaning.frames import FRAME_MS, measure_frames
from ..signal.cleaning.large_peaks import find_large_peaks
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Chunk, Span
from ..signal.whitening import Whitening
from ..units.bank import BACKGROUND, Bank
from ..units.following.shifted import bank_at_shifts, moving_templates
from ..units.found import Found
from ..units.keyframes import Keyframes
from ..units.kriging import Kriging
from ..units.learning.learn import Learnt, Phase, learn_templates
from ..units.learning.sample import Extent, Sample
from ..units.learning.unit_rule import UnitRule
from ..units.matching.chunks import PeakFinder
from ..units.matching.rules import Rules, make_rules
from ..units.matching.spans import SpanSorter
from ..units.window import Window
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
# A small spike spreads its energy over a tetrode's wires. In learning, such low peaks would make units of ripples.
_RESIDUAL_THRESHOLD_IN_SORTING = 3.0
_FAINT_PEAK_SIZE = 3.5
_MAX_ROUNDS = 6
_MAX_ROUNDS_ON_ALL_SPANS = 3
_MAX_KEYFRAMES = 48
_TEMPLATE_RADIUS_FACTOR = 1.5  # times `radius_um`: a spike is subtracted further out than it is detected
_MAX_TEMPLATE_CHANNELS = 2 * MAX_SITE_CHANNELS


def template_window(fitted: Fitted[PseudoSorterParams]) -> Window:
    return Window(
        fitted.calibration.rate_hz,
        matched_after_ms=_MATCHED_AFTER_MS,
        after_ms=_SUBTRACTED_AFTER_MS,
        stretch=fitted.params.stretch or 1.0,
    )


def _extent(fitted: Fitted[PseudoSorterParams], whitening: Whitening) -> Extent:
    radius_um = _TEMPLATE_RADIUS_FACTOR * fitted.params.radius_um
    return Extent(
        window=template_window(fitted),
        support=fitted.calibration.layout.neighbours(radius_um, _MAX_TEMPLATE_CHANNELS),
        max_feature_channels=MAX_SITE_CHANNELS,
        high_pass_hz=fitted.params.freq_min_hz,
        whitening=whitening,
    )


def _rules(window: Window) -> Rules:
    return make_rules(
        window,
        hop=window.samples(_HOP_MS),
        look_ahead=window.samples(_LOOK_AHEAD_MS),
        settle_ms=_SETTLE_MS,
        min_gain=_MIN_GAIN,
        residual_threshold=_RESIDUAL_THRESHOLD,
        follow_drift=False,
    )


def _peak_finder(fitted: Fitted[PseudoSorterParams]) -> PeakFinder:
    """Whitening can flatten the peak of a small spike that a template would still fit."""
    layout = fitted.calibration.layout
    frame = round(FRAME_MS * fitted.calibration.rate_hz / 1000)

    def find_peaks(chunk: Chunk) -> Peaks:
        frame_peaks = measure_frames(chunk.traces, frame).peaks
        return find_large_peaks(chunk.traces, frame_peaks, frame=frame, layout=layout, min_size=_FAINT_PEAK_SIZE)

    return find_peaks


@dataclass(frozen=True)
class TemplateUnits:
    whitening: Whitening
    bank: Bank
    keyframes: Keyframes | None  # None if the templates do not drift

    @staticmethod
    def learn(
        fitted: Fitted[PseudoSorterParams],
        source: Source,
        *,
        spans: list[Span],
        seed_span_count: int,
        whitening: Whitening,
        peaks: Peaks,
        classes: list[SiteClasses],
        job: Job,
    ) -> tuple["TemplateUnits", Learnt]:
        """The classes come from the first `seed_span_count` spans."""
        params = fitted.params
        extent = _extent(fitted, whitening)
        sample = Sample(
            source=source,
            layout=fitted.calibration.layout,
            spans=spans,
            band_hz=fitted.calibration.band_hz,
            extent=extent,
            rules=_rules(extent.window),
            trial_peaks=_peak_finder(fitted),
            sure_peaks=peaks,
        )
        if params.follow_drift:
            keyframes = Keyframes.covering(source, fitted.motion.field, most=_MAX_KEYFRAMES)
            sample = sample.with_drift_model(keyframes)
        phases = [Phase(span_count=seed_span_count, max_rounds=_MAX_ROUNDS, min_rounds=2)]
        if len(spans) > seed_span_count:
            phases.append(Phase(span_count=len(spans), max_rounds=_MAX_ROUNDS_ON_ALL_SPANS))
        learnt = learn_templates(
            sample,
            seeds=[seed for site in classes for seed in site.seeds(dense_only=True).values()],
            phases=phases,
            unit_rule=UnitRule.of(params, source, fitted.calibration.layout, min_spikes=params.min_spikes),
            regroup=params.n_units is None,
            job=job,
        )
        return TemplateUnits(whitening, learnt.bank, learnt.keyframes), learnt

    def _drift_in(self, source: Source, fitted: Fitted[PseudoSorterParams]) -> tuple[Bank, Keyframes | None]:
        """In another recording than the fitted one, only the tissue's motion says how the templates drift."""
        if self.keyframes is None or fitted.was_fitted_on(source.recording):
            return self.bank, self.keyframes
        field = fitted.motion_in(source).field
        if not field.moves and not fitted.motion.field.moves:
            return self.bank.without_drift(), None
        support = _extent(fitted, self.whitening).as_in(self.bank).support
        kriging = Kriging(fitted.calibration.layout, self.whitening, support)
        keyframes = Keyframes.at_shifts(source, field, most=_MAX_KEYFRAMES)
        templates = moving_templates(self.bank, self.keyframes, kriging)
        return bank_at_shifts(templates, keyframes.values, kriging), keyframes

    def span_sorter(self, source: Source, fitted: Fitted[PseudoSorterParams]) -> SpanSorter:
        window = template_window(fitted).for_templates(self.bank.waveforms)
        bank, keyframes = self._drift_in(source, fitted)
        return SpanSorter(
            bank=bank,
            whitening=self.whitening,
            window=window,
            rules=_rules(window)._replace(residual_threshold=_RESIDUAL_THRESHOLD_IN_SORTING),
            band_hz=fitted.calibration.band_hz,
            keyframes=keyframes,
        )

    def find(self, source: Source, spans: list[Span], fitted: Fitted[PseudoSorterParams], job: Job) -> Found:
        sorter = self.span_sorter(source, fitted)
        if sorter.keyframes is None and self.keyframes is not None:
            job.note("There is no motion to follow in this recording, so each template has its mean shape.")
        places = zip(sorter.bank.units.tolist(), sorter.bank.support[:, 0].tolist())
        moves = [(unit, at) for unit, at in places if unit != BACKGROUND and at != fitted.main_channels[unit]]
        return sorter.sort(source, spans, job, find_peaks=_peak_finder(fitted))._replace(moves=moves)

    def to_arrays(self) -> Arrays:
        keyframes = {} if self.keyframes is None else self.keyframes.to_arrays()
        return self.whitening.to_arrays() | self.bank.to_arrays() | keyframes

    @staticmethod
    def from_arrays(arrays: Arrays, fitted: Fitted[PseudoSorterParams]) -> "TemplateUnits":
        channels = len(fitted.calibration.used)
        bank = Bank.from_arrays(
            arrays, window=template_window(fitted), channels=channels, units=len(fitted.main_channels)
        )
        return TemplateUnits(
            whitening=Whitening.from_arrays(arrays, channels=channels),
            bank=bank,
            keyframes=Keyframes.from_arrays(arrays, fitted.motion.field, count=len(bank.drift)),
        )
