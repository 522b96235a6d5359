"""One pass over the fitting sample: match the templates, and gather each one's spikes into a cluster."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.spike_trains import pairs_within
from ...signal.peaks import Peaks
from ...signal.spans import Chunk, Span
from ..bank import Bank
from ..matching.chunks import MatchedChunk, WhitenedChunk, match_chunk, peaks_of, read_whitened
from ..matching.packed import PackedBank, pack
from ..matching.state import FINAL_SPIKE
from ..matching.work import report_work
from ..window import Window
from .cluster import MIN_SPIKES, Cluster, to_bank
from .sample import Extent, Sample, Seed
from .totals import ChunkSignals, Totals, add_spikes, new_totals, to_cluster

# Tuned. A spike explains the peaks this close to it, on channels with this share of its main channel's energy.
_EXPLAINED_MS = 0.8
_EXPLAINED_SHARE = 0.05


class Pools(NamedTuple):
    """Groups of peaks that become new clusters, apart from the peaks that a template explains."""

    peaks: Peaks  # in place of a channel, each has the index of its pool
    main_channels: np.ndarray

    @staticmethod
    def of_seeds(seeds: list[Seed]) -> "Pools":
        parts = [
            Peaks(seed.times, channels=np.full(len(seed.times), pool), sizes=np.ones(len(seed.times)))
            for pool, seed in enumerate(seeds)
        ]
        return Pools(Peaks.join(parts), np.array([seed.main_channel for seed in seeds], dtype=np.int64))

    @staticmethod
    def by_channel(sample: Sample) -> "Pools":
        return Pools(sample.sure_peaks, np.arange(len(sample.source.channels)))

    @staticmethod
    def none() -> "Pools":
        return Pools.of_seeds([])


def _is_explained(
    times: np.ndarray, channels: np.ndarray, spikes: np.ndarray, bank: PackedBank, window: Window
) -> np.ndarray:
    order = np.argsort(spikes["time"], kind="stable")
    near_peaks, near_spikes = pairs_within(times, spikes["time"][order], window.samples(_EXPLAINED_MS))
    templates = spikes["template"][order[near_spikes]]
    is_on_channel = bank.channel_share[templates, channels[near_peaks]] > _EXPLAINED_SHARE
    return np.isin(np.arange(len(times)), near_peaks[is_on_channel])


def _pooled_spikes(pools: Pools, span: Span, matched: np.ndarray, bank: PackedBank, sample: Sample) -> np.ndarray:
    """A span's unexplained peaks, as FINAL_SPIKEs of the clusters that follow the bank's."""
    peaks = pools.peaks.between(*sample.source.timeline_range(span))
    channels = pools.main_channels[peaks.channels]
    peaks = peaks.select(~_is_explained(peaks.times, channels, matched, bank, sample.extent.window))
    spikes = np.zeros(len(peaks.times), FINAL_SPIKE)
    spikes["time"] = peaks.times
    spikes["template"] = len(bank.templates) + peaks.channels
    spikes["amplitude"] = 1
    spikes["fits_well"] = True
    return spikes


class _Matched(NamedTuple):
    chunk: Chunk
    found: MatchedChunk
    bank: PackedBank  # as it was matched


def _matched_chunks(sample: Sample, spans: list[Span], bank: Bank, job: Job) -> Iterator[_Matched]:
    drift_model = sample.extent.drift_model
    at_start = pack(bank, sample.whitening.variance, sample.rules, first_keyframe_only=True)

    def read(span: Span) -> WhitenedChunk:
        return read_whitened(
            sample.source,
            span,
            band_hz=sample.band_hz,
            whitening=sample.whitening,
            window=sample.extent.window,
            rules=sample.rules,
        )

    def match(signal: WhitenedChunk) -> _Matched:
        packed = at_start
        if drift_model is not None:
            places = drift_model.keyframes.places_in(signal.chunk.span, sample.source, bank.support[:, 0])
            packed = pack(bank.at(places), sample.whitening.variance, sample.rules)
        origin = sample.source.timeline_origin(signal.chunk)
        peaks = sample.trial_peaks
        if not isinstance(peaks, Peaks):
            peaks = peaks_of(signal.chunk, peaks, origin=origin)
        found = match_chunk(signal, packed, sample.rules, origin=origin, peaks=peaks)
        return _Matched(signal.chunk, found, packed)

    if sample.rules.adapt_interval > 0:  # templates that follow their own spikes must see the spans in order
        return map(match, job.map(read, spans))
    return job.map(lambda span: match(read(span)), spans)


def _nearest_keyframes(sample: Sample, span_index: int, main_channels: np.ndarray, *, templates: int) -> np.ndarray:
    """For each cluster. Without a drift model, only those that have a template are followed."""
    extent = sample.extent
    if extent.drift_model is None:
        has_template = np.arange(len(main_channels)) < templates
        return has_template * (span_index * extent.keyframes // len(sample.spans))
    places = extent.drift_model.keyframes.places_in(sample.spans[span_index], sample.source, main_channels)
    return places.round().astype(np.int64)


def _to_clusters(totals: Totals, spikes: np.ndarray, extent: Extent, *, templates: int) -> list[Cluster]:
    spikes = spikes[np.argsort(spikes["template"], kind="stable")]
    bounds = np.searchsorted(spikes["template"], np.arange(len(totals.support) + 1))
    clusters = [
        to_cluster(totals, index, spikes[start:stop], extent, has_template=index < templates)
        for index, (start, stop) in enumerate(itertools.pairwise(bounds))
    ]
    return [cluster for cluster in clusters if cluster is not None]


def gather(sample: Sample, clusters: list[Cluster], pools: Pools, *, span_count: int, job: Job) -> list[Cluster]:
    """Match the clusters' templates in the first spans. Returns a new cluster for each template and for each pool."""
    bank = to_bank(clusters, sample.extent, duration_s=sample.duration_s)
    main_channels = np.r_[bank.support[:, 0], pools.main_channels]
    totals = new_totals(sample.extent, main_channels)
    found = [np.empty(0, FINAL_SPIKE)]
    works = []
    for index, (chunk, matched, packed) in enumerate(_matched_chunks(sample, sample.spans[:span_count], bank, job)):
        works.append(matched.work)
        signals = ChunkSignals(
            residual=matched.residual,
            residual_origin=matched.residual_origin,
            filtered=chunk.traces,
            filtered_origin=sample.source.timeline_origin(chunk),
            keyframes=_nearest_keyframes(sample, index, main_channels, templates=len(bank)),
            templates=packed.waveforms,
            references=packed.waveforms if sample.extent.drift_model is None else bank.waveforms,
        )
        for spikes in (matched.spikes, _pooled_spikes(pools, chunk.span, matched.spikes, packed, sample)):
            # By cluster, so that its sums stay in the CPU's cache.
            add_spikes(totals, spikes[np.argsort(spikes["template"], kind="stable")], signals, sample.rules)
            found.append(spikes)
    report_work(works, sample.source, job, during="learning")
    gathered = _to_clusters(totals, np.concatenate(found), sample.extent, templates=len(bank))
    return [cluster for cluster in gathered if cluster.count >= MIN_SPIKES]
