"""RT-Sort's use of the template engine: its settings, and learning from the sequences."""

from dataclasses import dataclass

from ..core.jobs import Job
from ..core.storage import Arrays
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.whitening import Whitening
from ..units.bank import Bank
from ..units.keyframes import Keyframes
from ..units.learning.learn import Learnt, Phase, learn_templates
from ..units.learning.sample import Extent, Sample, Seed
from ..units.learning.unit_rule import UnitRule
from ..units.matching.rules import Rules, make_rules
from ..units.matching.spans import SpanSorter
from ..units.window import Window
from .blocks import hop_samples
from .context import Context
from .detector import BAND_HZ
from .detector_shape import DELAY_STEPS, step_samples
from .scan import Scan
from .sequences import Sequence

# Tuned. The windows are short, since they add to the latency.
_MATCHED_AFTER_MS = 1.0
_SUBTRACTED_AFTER_MS = 3.2
_SETTLE_MS = 0.8
_SHORT_SETTLE_MS = 0.7  # makes up for the time that following the tissue takes; less loses spikes in bursts
_MIN_GAIN = 13.0  # 3.6 times the noise. Derived: about twice the log of the odds against a spike at any one place
_RESIDUAL_THRESHOLD = 3.8  # in noise: peaks of the residual at which templates are tried, besides the detector's
_MAX_TEMPLATE_CHANNELS = 32
_FEATURE_CHANNELS = 14
_MAX_KEYFRAMES = 16
_MAX_ROUNDS_ON_SEQUENCE_SPANS = 4
_MAX_ROUNDS_ON_OVERVIEW = 3
_MAX_ROUNDS_AFTER_OVERVIEW = 1


def template_window(rate_hz: float) -> Window:
    return Window(rate_hz, matched_after_ms=_MATCHED_AFTER_MS, after_ms=_SUBTRACTED_AFTER_MS)


def template_rules(
    window: Window, *, adapts: bool = False, detector_delay: int = 0, settles_sooner: bool = False
) -> Rules:
    """A spike cannot be fitted before the detector has seen it. Fitting assumes the shipped detector's delay."""
    return make_rules(
        window,
        hop=hop_samples(window.rate_hz),
        look_ahead=max(detector_delay, DELAY_STEPS * step_samples(window.rate_hz)) + 1,
        settle_ms=_SHORT_SETTLE_MS if settles_sooner else _SETTLE_MS,
        min_gain=_MIN_GAIN,
        residual_threshold=_RESIDUAL_THRESHOLD,
        follow_drift=adapts,
    )


def template_extent(context: Context, whitening: Whitening) -> Extent:
    support = context.layout.neighbours(context.params.template_radius_um, _MAX_TEMPLATE_CHANNELS)
    return Extent(
        window=template_window(context.rate_hz),
        support=support,
        max_feature_channels=_FEATURE_CHANNELS,
        high_pass_hz=BAND_HZ[0],
        whitening=whitening,
    )


def _phases(scan: Scan) -> list[Phase]:
    on_sequence_spans = Phase(
        span_count=scan.sequence_span_count, max_rounds=_MAX_ROUNDS_ON_SEQUENCE_SPANS, min_rounds=2
    )
    on_overview = Phase(span_count=scan.overview_span_count, max_rounds=_MAX_ROUNDS_ON_OVERVIEW)
    if scan.overview_span_count == len(scan.spans):
        return [on_sequence_spans, on_overview]
    after_overview = Phase(span_count=len(scan.spans), max_rounds=_MAX_ROUNDS_AFTER_OVERVIEW, seeks_faint_cells=False)
    return [on_sequence_spans, on_overview, after_overview]


def refine_sequences(
    sequences: list[Sequence],
    *,
    source: Source,
    scan: Scan,
    whitening: Whitening,
    context: Context,
    motion: Field,
    job: Job,
) -> Learnt:
    params = context.params
    duration_s = source.seconds(scan.spans)
    sample = Sample(
        source=source,
        layout=context.layout,
        spans=scan.spans,
        band_hz=BAND_HZ,
        extent=template_extent(context, whitening),
        rules=template_rules(template_window(source.rate_hz)),
        trial_peaks=scan.loose_peaks,
        sure_peaks=scan.stringent_peaks,
    )
    if params.follow_drift:
        sample = sample.with_drift_model(Keyframes.covering(source, motion, most=_MAX_KEYFRAMES))
    on_largest_electrode = [sequence.rooted_at(int(sequence.amplitudes.argmax())) for sequence in sequences]
    return learn_templates(
        sample,
        seeds=[Seed(main_channel=sequence.root, times=sequence.times) for sequence in on_largest_electrode],
        phases=_phases(scan),
        unit_rule=UnitRule.of(params, source, context.layout, min_spikes=context.min_spikes_in(duration_s)),
        regroup=True,
        job=job,
    )


@dataclass(frozen=True)
class TemplateUnits:
    whitening: Whitening
    bank: Bank
    keyframes: Keyframes | None  # None if the templates do not drift

    def to_arrays(self) -> Arrays:
        keyframes = {} if self.keyframes is None else self.keyframes.to_arrays()
        return self.whitening.to_arrays() | self.bank.to_arrays() | keyframes

    @staticmethod
    def from_arrays(arrays: Arrays, motion: Field, *, rate_hz: float, channels: int, units: int) -> "TemplateUnits":
        bank = Bank.from_arrays(arrays, window=template_window(rate_hz), channels=channels, units=units)
        return TemplateUnits(
            whitening=Whitening.from_arrays(arrays, channels=channels),
            bank=bank,
            keyframes=Keyframes.from_arrays(arrays, motion, count=len(bank.drift)),
        )

    def window(self, rate_hz: float) -> Window:
        return template_window(rate_hz).for_templates(self.bank.waveforms)

    def span_sorter(self, context: Context, *, delay: int) -> SpanSorter:
        window = self.window(context.rate_hz)
        return SpanSorter(
            bank=self.bank,
            whitening=self.whitening,
            window=window,
            rules=template_rules(window, detector_delay=delay),
            band_hz=BAND_HZ,
            keyframes=self.keyframes,
        )
