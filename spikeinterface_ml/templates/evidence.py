"""One pass over the fitting sample, which gathers what is known about each template."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from ..core.jobs import Job
from ..core.spike_trains import pairs_within
from ..signal.geometry import Layout
from ..signal.interpolation import KERNELS
from ..signal.source import Chunk, Source, Span
from ..signal.whitening import Whitening
from .bank import Bank, Packed, Rules, Window
from .cluster import Cluster, Frame
from .fitting import AMPLITUDE, COLUMNS, EXCESS, GAIN, IS_GOOD, ROW, SAMPLE, TIME, align
from .matcher import Matcher, prepare

MARGIN_MS = 15.0
_FIXED_POINT = 16.0
_DEVIATION_BYTES = 150 * 2**20
_FILTERED_SPIKES = 200


class Events(NamedTuple):
    """Detections, sorted by time on the timeline of all segments."""

    times: np.ndarray
    channels: np.ndarray
    strengths: np.ndarray

    def select(self, rows: np.ndarray | slice) -> "Events":
        return Events(self.times[rows], self.channels[rows], self.strengths[rows])

    def between(self, start: int, stop: int) -> "Events":
        """Those whose nearest sample is in the range."""
        return self.select(slice(*np.searchsorted(self.times, [start - 0.5, stop - 0.5])))

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        empty = Events(np.empty(0), np.empty(0, np.int64), np.empty(0))
        events = Events(*(np.concatenate(column) for column in zip(empty, *parts)))
        return events.select(np.argsort(events.times, kind="stable"))


@dataclass(frozen=True)
class Sample:
    """The part of a recording that units are learnt from."""

    source: Source
    layout: Layout
    spans: list[Span]
    band_hz: tuple[float, float]
    whitening: Whitening
    frame: Frame
    rules: Rules
    proposals: Events  # where templates are tried
    clear_events: Events  # ... and those that should have an explanation

    @property
    def duration_s(self) -> float:
        return sum(span.samples for span in self.spans) / self.source.rate_hz


def span_samples(source: Source) -> int:
    """Fitting reads spans of its own, so that the user's chunk size cannot change a model."""
    return int(np.clip(2**21 / len(source.channels), source.samples(250), source.samples(1000)))


def whitened(
    source: Source, span: Span, band_hz: tuple[float, float], whitening: Whitening, window: Window
) -> tuple[Chunk, np.ndarray]:
    chunk = source.filtered(span, window.samples(MARGIN_MS), band_hz)
    return chunk, whitening.start()(chunk.traces)


def match_chunk(
    chunk: Chunk, white: np.ndarray, first: int, bank: Packed, rules: Rules, events: Events
) -> tuple[np.ndarray, Matcher]:
    """The spikes that a chunk owns and that are clear of masked samples. `first` is the number of its first sample."""
    skipped = -first % rules.hop  # hops lie on one grid, wherever the chunks start
    samples = (len(chunk.traces) - skipped) // rules.hop * rules.hop
    matcher, events = (
        Matcher(bank, rules, first + skipped, samples),
        events.between(first + skipped, first + skipped + samples),
    )
    spikes = matcher.push(white, samples, matcher.order(events.times.round().astype(np.int64), *events[1:]), skipped)
    places, channels = spikes[:, SAMPLE].astype(int) - first, bank.support[spikes[:, ROW].astype(int), 0]
    return spikes[chunk.owns(places) & chunk.is_clear(places, channels, rules.before // 2, rules.before)], matcher


class _Totals(NamedTuple):
    sums: np.ndarray  # (keyframes, slots, support, samples)
    counts: np.ndarray
    filtered: np.ndarray
    deviations: np.ndarray  # int16, thinned evenly over time
    members: np.ndarray  # the number of each deviation's spike within its slot
    tallies: np.ndarray  # per slot: spikes seen, deviations kept, stride, filtered snippets summed


@njit(cache=True, nogil=True)
def _accumulate(
    totals: _Totals,
    spikes: np.ndarray,
    keyframe: int,
    residual: np.ndarray,
    origin: int,
    traces: np.ndarray,
    first: int,
    waveforms: np.ndarray,
    support: np.ndarray,
    before: int,
    start: int,
    kernels: np.ndarray,
) -> None:
    _, capacity, feature_channels, feature_samples = totals.deviations.shape
    length = totals.sums.shape[3]
    snippet, nothing = np.empty(length, np.float32), np.zeros(length, np.float32)
    for spike in spikes:
        slot, amplitude, is_good = int(spike[ROW]), np.float32(spike[AMPLITUDE]), spike[IS_GOOD] > 0
        seen, kept, stride, summed = totals.tallies[slot]
        if seen % stride == 0 and kept == capacity:
            for index in range(capacity // 2):
                totals.members[slot, index] = totals.members[slot, 2 * index]
                for channel in range(feature_channels):
                    for sample in range(feature_samples):
                        totals.deviations[slot, index, channel, sample] = totals.deviations[
                            slot, 2 * index, channel, sample
                        ]
            kept, stride = capacity // 2, 2 * stride
        keep, add_filtered = seen % stride == 0, is_good and summed < _FILTERED_SPIKES
        for index, channel in enumerate(support[slot]):
            if channel == traces.shape[1]:
                break
            template = waveforms[slot, index] if slot < len(waveforms) else nothing
            align(residual, channel, spike[TIME] - origin - before, kernels, length, snippet)
            sums = totals.sums[keyframe if slot < len(waveforms) else 0, slot, index]
            for sample in range(length if is_good else 0):
                sums[sample] += snippet[sample] + amplitude * template[sample]
            for sample in range(feature_samples if keep and index < feature_channels else 0):
                deviation = snippet[start + sample] + (amplitude - 1) * template[start + sample]
                totals.deviations[slot, kept, index, sample] = min(max(deviation * _FIXED_POINT, -32767), 32767)
            for sample in range(length if add_filtered else 0):
                totals.filtered[slot, index, sample] += traces[round(spike[TIME]) - first - before + sample, channel]
        if keep:
            totals.members[slot, kept] = seen
        totals.counts[keyframe if slot < len(waveforms) else 0, slot] += is_good
        tally = totals.tallies[slot]
        tally[0], tally[1], tally[2], tally[3] = seen + 1, kept + keep, stride, summed + add_filtered


def _new_totals(frame: Frame, slots: int) -> _Totals:
    width, window = frame.support.shape[1], frame.window
    region = (frame.feature_channels, window.matched.stop - window.matched.start)
    capacity = int(np.clip(_DEVIATION_BYTES / (2 * max(slots, 1) * region[0] * region[1]), 300, 6000)) // 2 * 2
    return _Totals(
        sums=np.zeros((frame.keyframes, slots, width, window.length), np.float32),
        counts=np.zeros((frame.keyframes, slots), np.int64),
        filtered=np.zeros((slots, width, window.length), np.float32),
        deviations=np.zeros((slots, capacity, *region), np.int16),
        members=np.zeros((slots, capacity), np.int64),
        tallies=np.tile([0, 0, 1, 0], (slots, 1)),
    )


def _as_spikes(times: np.ndarray, slots: np.ndarray) -> np.ndarray:
    spikes = np.zeros((len(times), COLUMNS))
    spikes[:, TIME], spikes[:, ROW], spikes[:, AMPLITUDE], spikes[:, IS_GOOD] = times, slots, 1, 1
    return spikes


def _unexplained(events: Events, spikes: np.ndarray, bank: Packed, window: Window) -> Events:
    rows, columns = pairs_within(events.times, np.sort(spikes[:, TIME]), window.samples(0.8))
    templates = spikes[np.argsort(spikes[:, TIME], kind="stable"), ROW].astype(int)[columns]
    return events.select(
        ~np.isin(np.arange(len(events.times)), rows[bank.share[templates, events.channels[rows]] > 0.05])
    )


def _clusters(totals: _Totals, spikes: np.ndarray, channels: np.ndarray, matched: int, frame: Frame) -> list[Cluster]:
    spikes = spikes[np.argsort(spikes[:, ROW], kind="stable")]
    clusters = []
    for slot, own in enumerate(np.split(spikes, np.searchsorted(spikes[:, ROW], np.arange(1, len(channels) + 1)))[:-1]):
        counts, (_, kept, _, summed) = totals.counts[:, slot], totals.tallies[slot]
        if counts.sum() < 3:
            continue
        members, is_good = totals.members[slot, :kept], own[:, IS_GOOD] > 0
        deviations = totals.deviations[slot, :kept] / np.float32(_FIXED_POINT)
        # The new mean takes in the good spikes' mean deviation.
        deviations -= deviations[is_good[members]].mean(axis=0) if is_good[members].any() else 0
        mean = totals.sums[:, slot].sum(axis=0) / np.float32(counts.sum())
        cluster = Cluster(
            frame=frame,
            channel=int(channels[slot]),
            mean=mean,
            course=(totals.sums[:, slot] / counts.clip(1)[:, None, None] - mean).astype(np.float16),
            counts=counts.astype(float),
            filtered=totals.filtered[slot] / np.float32(max(summed, 1)),
            deviations=deviations.astype(np.float16),
            deviation_times=own[members, TIME],
            times=np.sort(own[is_good, TIME]),
            roughness=max(float(np.median(own[:, EXCESS])), 0.0) if slot < matched else None,
            typical_gain=float(np.median(own[:, GAIN])),
        )
        clusters.append(cluster)
    return clusters


def gather(
    sample: Sample, spans: list[Span], bank: Bank, seeds: list[tuple[int, np.ndarray]] | None, job: Job
) -> list[Cluster]:
    """Match the bank, and return a cluster for each template and for each channel's unexplained events.

    Given `seeds`, which are channels with spike times, those take the place of the unexplained events.
    """
    frame, source, rules = sample.frame, sample.source, sample.rules
    packed = prepare(bank, sample.whitening.variance, rules, slice(0, 1))
    loose = sample.clear_events
    channels = np.arange(len(sample.layout))
    if seeds is not None:
        loose = Events.join(
            [Events(times, np.full(len(times), i), np.ones(len(times))) for i, (_, times) in enumerate(seeds)]
        )
        channels = np.array([channel for channel, _ in seeds], dtype=np.int64)
    channels = np.r_[bank.support[:, 0], channels]
    totals, support, found = _new_totals(frame, len(channels)), frame.support[channels], [np.empty((0, COLUMNS))]

    def match(chunk: Chunk, white: np.ndarray) -> tuple[np.ndarray, Matcher]:
        first = source.timeline_start(chunk.span.segment) + chunk.first_sample
        return match_chunk(chunk, white, first, packed, rules, sample.proposals)

    def read(span: Span) -> tuple[Chunk, np.ndarray, tuple[np.ndarray, Matcher] | None]:
        chunk, white = whitened(source, span, sample.band_hz, sample.whitening, frame.window)
        return chunk, white, None if rules.adapt_interval else match(chunk, white)  # adapting must go in order

    for index, (chunk, white, matched) in enumerate(job.map(read, spans)):
        spikes, matcher = matched or match(chunk, white)
        start = source.timeline_start(chunk.span.segment) + chunk.span.start
        events = loose.between(start, start + chunk.span.samples)
        events = _unexplained(events, spikes, packed, frame.window) if len(bank) else events
        found.append(np.concatenate([spikes, _as_spikes(events.times, len(bank) + events.channels)]))
        signals = matcher.work.residual, matcher.origin, chunk.traces, start - chunk.margin
        places = rules.before, rules.matched_start
        keyframe = index * frame.keyframes // len(sample.spans)
        _accumulate(totals, found[-1], keyframe, *signals, packed.waveforms, support, *places, KERNELS)
    return _clusters(totals, np.concatenate(found), channels, len(bank), frame)
