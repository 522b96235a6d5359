"""Running the detector over the part of a recording that units are learnt from."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.jobs import Job
from ..signal.interpolation import peak_offsets
from ..signal.motion.field import Field
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Chunk, Span
from ..units.learning.sample import span_samples
from ..units.learning.schedule import span_count, spans_throughout, steadiest_spans, widened
from .context import Context
from .detections import Detections, ScoredSignal
from .detector import BAND_HZ
from .detector_files import AnyDetector
from .detector_shape import step_samples
from .paper.baseline import BASELINE_MS
from .params import RTSortParams

_MARGIN_MS = 20  # lets the filter and either detector settle
_BASELINE_MARGIN_MS = BASELINE_MS + 15  # the noise is known one block after its first period
_PROBES_PER_SPAN = 3  # short reads that tell whether a span holds any signal
_PROBE_SAMPLES = 64
_OVERVIEW_S = 120.0  # tuned: this much, from all over a recording, is learnt from before the rest


@dataclass(frozen=True)
class Scan:
    """Times are on the source's timeline."""

    spans: list[Span]
    sequence_span_count: int  # how many of them the sequences are found in
    overview_span_count: int  # how many give a first view of the whole
    loose_peaks: Peaks
    stringent_peaks: Peaks  # those of the loose ones that are also clear of masked samples


class Scanned(NamedTuple):
    """What sorting the same source need not detect again."""

    source: Source
    starts: frozenset[tuple[int, int]]  # the segment and the first sample of each span
    loose_peaks: Peaks

    def holds(self, chunk: Chunk, source: Source) -> bool:
        """Whether it was scanned as it is now read. Sorting may lift masks, and weighs failing channels differently."""
        segment, start, _ = chunk.span  # it may be a part of a scanned span
        samples = span_samples(source)
        around = chunk.span.widened(samples)
        return (
            source.reader is self.source.reader
            and source.lengths == self.source.lengths
            and (segment, start - start % samples) in self.starts
            and len(source.plan.masks.rows_in(around)) == len(self.source.plan.masks.rows_in(around))
            and not chunk.weightings
        )


class _SpanScan(NamedTuple):
    detections: Detections | None
    loose_peaks: Peaks
    stringent_peaks: Peaks


def _has_signal(source: Source, span: Span, probe_step: int) -> bool:
    for start in range(span.start, span.stop, probe_step):
        probe = source.read(Span(span.segment, start, min(start + _PROBE_SAMPLES, span.stop)))
        if (np.abs(np.diff(probe, axis=0)) > 0).any():
            return True
    return False


def _with_signal(source: Source, spans: list[Span], *, most: int | None = None) -> list[Span]:
    samples = span_samples(source)
    with_signal = (span for span in spans if _has_signal(source, span, samples // _PROBES_PER_SPAN))
    return list(itertools.islice(with_signal, most)) or source.spans(samples)[:1]


def first_seconds(source: Source, duration_s: float | None) -> Source:
    """As if the recording ended after that much signal. Blind and blank spans do not count."""
    if duration_s is None:
        return source
    spans = source.open_spans(span_samples(source))
    return source.up_to(_with_signal(source, spans, most=span_count(source, duration_s))[-1])


def _choose_spans(source: Source, params: RTSortParams, motion: Field) -> list[Span]:
    spans = source.open_spans(span_samples(source))
    spans = _with_signal(source, spans_throughout(spans, source))
    for_sequences = steadiest_spans(spans, source, motion, count=span_count(source, params.sequence_duration_s))
    overview = widened(for_sequences, spans, count=span_count(source, _OVERVIEW_S))
    return widened(overview, spans, count=len(spans))


def _scan_span(
    source: Source, span: Span, detector: AnyDetector, context: Context, *, for_sequences: bool
) -> _SpanScan:
    params = context.params
    finder = context.finder
    margin = source.samples(_BASELINE_MARGIN_MS if params.running_baseline else _MARGIN_MS)
    chunk = source.filtered(span, margin=margin, band_hz=BAND_HZ)
    origin = source.timeline_origin(chunk)
    is_clear = partial(chunk.is_clear, rate_hz=source.rate_hz)

    run = detector.start(source.rate_hz, gains=source.gains, device=params.device)
    step = step_samples(source.rate_hz)
    traces = chunk.traces[: len(chunk.traces) // step * step]
    needs_raw = params.running_baseline or run.reads_raw
    raw = source.read(span, margin)[: len(traces)] if needs_raw else traces
    signal = ScoredSignal(traces, logits=run(traces, raw), delay=run.delay)

    samples, channels, sizes = finder.loose_peaks(signal, start=chunk.inside.start, stop=chunk.inside.stop)
    loose = Peaks(times=origin + samples + peak_offsets(traces, samples, channels), channels=channels, sizes=sizes)
    is_stringent = signal.logits[samples + run.delay, channels] >= finder.stringent_logit
    stringent = loose.select(is_stringent & is_clear(samples, channels))
    if not for_sequences:
        return _SpanScan(None, loose, stringent)

    if params.running_baseline:
        signal = signal._replace(traces=context.new_baseline(source.gains).without_delay(raw))
    detections = finder.detections(signal, start=chunk.inside.start, stop=chunk.inside.stop)
    detections = detections.select(is_clear(detections.times, detections.channels))
    return _SpanScan(detections._replace(times=detections.times + origin), loose, stringent)


def loose_peaks_in(
    chunk: Chunk, *, source: Source, detector: AnyDetector, context: Context, scanned: Scanned | None
) -> Peaks:
    """Their times are its rows."""
    if scanned is not None and scanned.holds(chunk, source):
        peaks = scanned.loose_peaks.between(*source.timeline_range(chunk.span))
    else:
        peaks = _scan_span(source, chunk.span, detector, context, for_sequences=False).loose_peaks
    return peaks._replace(times=peaks.times - source.timeline_origin(chunk))


def scan_recording(
    source: Source, detector: AnyDetector, context: Context, motion: Field, job: Job
) -> tuple[Scan, Detections]:
    spans = _choose_spans(source, context.params, motion)
    sequence_span_count = min(len(spans), span_count(source, context.params.sequence_duration_s))
    if not context.params.match_templates:
        spans = spans[:sequence_span_count]

    def scan_span(index: int) -> _SpanScan:
        return _scan_span(source, spans[index], detector, context, for_sequences=index < sequence_span_count)

    parts = list(job.map_anywhere(scan_span, range(len(spans))))
    scan = Scan(
        spans=spans,
        sequence_span_count=sequence_span_count,
        overview_span_count=min(len(spans), max(span_count(source, _OVERVIEW_S), sequence_span_count)),
        loose_peaks=Peaks.join([part.loose_peaks for part in parts]),
        stringent_peaks=Peaks.join([part.stringent_peaks for part in parts]),
    )
    return scan, Detections.join([part.detections for part in parts if part.detections is not None])
