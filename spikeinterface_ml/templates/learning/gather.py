"""One pass over the fitting sample: match the templates, and gather each one's spikes into a cluster."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.spike_trains import pairs_within
from ...signal.peaks import Peaks
from ...signal.spans import Span
from ..bank import Bank
from ..matching.chunks import WhitenedChunk, match_chunk, peaks_of, read_whitened
from ..matching.drifting import DriftingBank
from ..matching.packed import PackedBank
from ..matching.rules import Rules
from ..matching.state import FINAL_SPIKE
from ..matching.work import Work, report_work
from ..window import Window
from .cluster import MIN_SPIKES, Cluster
from .sample import Extent, Sample, Seed
from .totals import ChunkSignals, Totals, add_spikes, new_totals, to_cluster

# Tuned. A spike explains the peaks this close to it, on channels with this share of its main channel's energy.
_EXPLAINED_MS = 0.8
_EXPLAINED_SHARE = 0.05
_MATCHERS_PER_ADDER = 4  # threads: adding a spike to the totals takes about a fifth as long as finding it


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
    is_on_channel = bank.channel_shares(templates, channels[near_peaks]) > _EXPLAINED_SHARE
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
    """One span."""

    spikes: np.ndarray  # of the templates and the pools, by cluster, so that its sums stay in the CPU's cache
    signals: ChunkSignals
    work: Work


def _nearest_keyframes(sample: Sample, span_index: int, main_channels: np.ndarray, *, templates: int) -> np.ndarray:
    """For each cluster. Without a drift model, only those that have a template are followed."""
    extent = sample.extent
    if extent.drift_model is None:
        has_template = np.arange(len(main_channels)) < templates
        return has_template * (span_index * extent.keyframes // len(sample.spans))
    places = extent.drift_model.keyframes.places_in(sample.spans[span_index], sample.source, main_channels)
    return places.round().astype(np.int64)


def _matched_spans(sample: Sample, bank: Bank, pools: Pools, *, span_count: int, job: Job) -> Iterator[_Matched]:
    drift_model = sample.extent.drift_model
    drifting = DriftingBank(bank, sample.whitening.variance, sample.rules)
    main_channels = np.r_[bank.support[:, 0], pools.main_channels]

    def read(index: int) -> WhitenedChunk:
        return read_whitened(
            sample.source,
            sample.spans[index],
            band_hz=sample.band_hz,
            whitening=sample.whitening,
            window=sample.extent.window,
            rules=sample.rules,
        )

    def match(index: int, signal: WhitenedChunk) -> _Matched:
        chunk = signal.chunk
        packed = drifting.at_start
        if drift_model is not None:
            packed = drifting.at(drift_model.keyframes.places_in(chunk.span, sample.source, bank.support[:, 0]))
        origin = sample.source.timeline_origin(chunk)
        peaks = sample.trial_peaks
        if not isinstance(peaks, Peaks):
            peaks = peaks_of(chunk, peaks, origin=origin)
        found = match_chunk(signal, packed, sample.rules, origin=origin, peaks=peaks)
        spikes = np.concatenate([found.spikes, _pooled_spikes(pools, chunk.span, found.spikes, packed, sample)])
        signals = ChunkSignals(
            residual=found.residual,
            residual_origin=found.residual_origin,
            filtered=chunk.traces,
            filtered_origin=origin,
            keyframes=_nearest_keyframes(sample, index, main_channels, templates=len(bank)),
            templates=packed.waveforms,
            references=packed.waveforms if drift_model is None else bank.waveforms,
        )
        return _Matched(spikes[np.argsort(spikes["template"], kind="stable")], signals, found.work)

    indices = range(span_count)
    if sample.rules.adapt_interval > 0:  # templates that follow their own spikes must see the spans in order
        return map(match, indices, job.map(read, indices))
    return job.map(lambda index: match(index, read(index)), indices)


def _add_in_parts(totals: Totals, matched: _Matched, rules: Rules, helpers: ThreadPoolExecutor, *, parts: int) -> None:
    """Each cluster's spikes are in one part, so they are added in order however many parts there are."""

    def add(spikes: np.ndarray) -> None:
        add_spikes(totals, spikes, matched.signals, rules, np.empty_like(totals.no_template))

    first_clusters = np.arange(1, parts) * len(totals.support) // parts
    first, *others = np.split(matched.spikes, np.searchsorted(matched.spikes["template"], first_clusters))
    added = [helpers.submit(add, spikes) for spikes in others]
    add(first)
    for future in added:
        future.result()


def _to_clusters(totals: Totals, spikes: np.ndarray, extent: Extent, *, templates: int, job: Job) -> list[Cluster]:
    order = np.argsort(spikes["template"], kind="stable")
    bounds = np.searchsorted(spikes["template"][order], np.arange(len(totals.support) + 1))

    def cluster_at(index: int) -> Cluster | None:
        members = spikes.take(order[bounds[index] : bounds[index + 1]])
        cluster = to_cluster(totals, index, members, extent, has_template=index < templates)
        return None if cluster is None or cluster.count < MIN_SPIKES else cluster.measured()

    clusters = job.map(cluster_at, range(len(totals.support)))
    return [cluster for cluster in clusters if cluster is not None]


def gather(sample: Sample, bank: Bank, pools: Pools, *, span_count: int, job: Job) -> list[Cluster]:
    """Match the templates in the first spans. Returns a new cluster for each template and for each pool."""
    totals = new_totals(sample.extent, np.r_[bank.support[:, 0], pools.main_channels], templates=len(bank))
    found = [np.empty(0, FINAL_SPIKE)]
    works = []
    adders = 1 + job.threads // _MATCHERS_PER_ADDER
    with ThreadPoolExecutor(adders) as helpers:
        for matched in _matched_spans(sample, bank, pools, span_count=span_count, job=job):
            _add_in_parts(totals, matched, sample.rules, helpers, parts=adders)
            found.append(matched.spikes)
            works.append(matched.work)
    report_work(works, sample.source, job, during="learning")
    return _to_clusters(totals, np.concatenate(found), sample.extent, templates=len(bank), job=job)
