"""RT-Sort's fitting steps, in order."""

from dataclasses import dataclass

import numpy as np

from ..core.jobs import Job
from ..signal.interpolation import parabola_peak
from ..signal.source import Source, Span
from ..signal.whitening import Whitening
from ..templates.cluster import Frame
from ..templates.evidence import Events, Sample, span_samples
from ..templates.learn import Learnt, learn_templates
from .assignment import reassign
from .detections import Detections, RunningBaseline
from .detector import BAND_HZ, step_samples
from .detector_files import AnyDetector
from .matching import template_rules, template_window
from .merging import merge
from .sequences import Context, Sequence, profile
from .splitting import split_by_amplitude, split_by_interval

_MOST_TEMPLATE_CHANNELS, _FEATURE_CHANNELS = 32, 14
_KEYFRAME_S, _MOST_KEYFRAMES = 6.0, 16
_SHORT_ROUNDS, _WHOLE_ROUNDS = 4, 2


@dataclass(frozen=True)
class Detected:
    spans: list[Span]
    sequence_spans: int  # how many of them `detections` covers
    detections: Detections
    proposals: Events
    clear_events: Events

    def seconds(self, spans: int, rate_hz: float) -> float:
        return sum(span.samples for span in self.spans[:spans]) / rate_hz


def _first_spans(source: Source, duration_s: float) -> list[Span]:
    """An unbroken stretch, so that drift can be followed through it. Spans that hold no signal do not count."""
    samples, spans = span_samples(source), []
    wanted = int(np.ceil(duration_s * source.rate_hz / samples))
    for span in source.open_spans(samples):
        probes = [
            source.read(Span(span.segment, start, min(start + 64, span.stop)))
            for start in range(span.start, span.stop, samples // 3)
        ]
        if any((np.abs(np.diff(probe, axis=0)) > 0).any() for probe in probes):
            spans.append(span)
        if len(spans) == wanted:
            break
    return spans or source.spans(samples)[:1]


def detect(source: Source, detector: AnyDetector, context: Context, job: Job) -> Detected:
    params, finder, step = context.params, context.finder, step_samples(source.rate_hz)
    spans = _first_spans(source, params.fit_duration_s)
    sequence_spans = min(len(spans), int(np.ceil(params.sequence_duration_s * source.rate_hz / span_samples(source))))
    margin = source.samples(55 if params.running_baseline else 20)

    def in_span(index: int) -> tuple[Detections | None, Events, Events]:
        chunk, run = (
            source.filtered(spans[index], margin, BAND_HZ),
            detector.start(source.rate_hz, source.gains, params.device),
        )
        traces = chunk.traces[: len(chunk.traces) // step * step]
        raw = source.read(chunk.span, margin)[: len(traces)] if params.running_baseline or run.reads_raw else traces
        logits, owned = run(traces, raw), (margin, margin + chunk.span.samples)
        first, guard = (
            source.timeline_start(chunk.span.segment) + chunk.first_sample,
            (source.samples(0.5), source.samples(1)),
        )

        samples, channels, sizes = finder.proposals(logits, run.delay, traces, *owned)
        is_clear = chunk.is_clear(samples, channels, *guard) & (
            logits[samples + run.delay, channels] >= finder.stringent_logit
        )
        offsets = parabola_peak(*(traces[samples + shift, channels] for shift in (-1, 0, 1))).clip(-0.49, 0.49)
        events = Events(first + samples + offsets.astype(float), channels, sizes)
        if index >= sequence_spans:
            return None, events, events.select(is_clear)
        amplitudes = RunningBaseline(source.rate_hz, source.gains)(raw) if params.running_baseline else traces
        found = finder.detections(logits, run.delay, amplitudes, *owned)
        found = found.select(chunk.is_clear(found.times, found.channels, *guard))
        return found._replace(times=found.times + first), events, events.select(is_clear)

    found, proposals, clear = zip(*job.map(in_span, range(len(spans) if params.match_templates else sequence_spans)))
    detections = Detections(*map(np.concatenate, zip(*found[:sequence_spans])))
    return Detected(spans, sequence_spans, detections, Events.join(proposals), Events.join(clear))


def find_sequences(detected: Detected, context: Context) -> list[Sequence]:
    detections, params = detected.detections, context.params
    least = max(params.min_spikes, params.min_rate_hz * detected.seconds(detected.sequence_spans, context.rate_hz))
    branches = split_by_amplitude(detections, split_by_interval(detections, least, context.finder, params), params)
    sequences = [profile(detections, branch, context) for branch in branches]
    sequences = reassign(detections, [own for own in sequences if own.is_sound(params.min_spikes)], context)
    return merge([own for own in sequences if own.is_sound(least)], least, context)


def refine(
    source: Source, detected: Detected, sequences: list[Sequence], whitening: Whitening, context: Context, job: Job
) -> Learnt:
    params, everything = context.params, len(detected.spans)
    duration_s = detected.seconds(everything, source.rate_hz)
    support = context.layout.neighbours(params.template_radius_um, _MOST_TEMPLATE_CHANNELS)
    keyframes = int(np.clip(duration_s / _KEYFRAME_S, 1, _MOST_KEYFRAMES)) if params.follow_drift else 1
    frame = Frame(template_window(source.rate_hz), support, min(_FEATURE_CHANNELS, support.shape[1]), keyframes)
    rules = template_rules(source.rate_hz, 0, params)
    sample = Sample(
        source,
        context.layout,
        detected.spans,
        BAND_HZ,
        whitening,
        frame,
        rules,
        detected.proposals,
        detected.clear_events,
    )
    strongest = [own.rooted_at(int(own.amplitudes.argmax())) for own in sequences]
    schedule = [(detected.sequence_spans, _SHORT_ROUNDS), (everything, _WHOLE_ROUNDS)]
    least = max(params.min_spikes, params.min_rate_hz * duration_s)
    return learn_templates(
        sample, [(own.root, own.times) for own in strongest], schedule, least, params.min_snr, True, job
    )
