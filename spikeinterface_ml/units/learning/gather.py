"""One pass over the fitting sample: match the templates, and gather each one's spikes into a cluster."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.spike_trains import pairs_within
from ...core.turns import InOrder
from ...signal.peaks import Peaks
from ...signal.spans import Span
from ..bank import Bank
from ..matching.chunks import MatchedChunk, match_chunk, peaks_of, read_whitened
from ..matching.drifting import DriftingBank
from ..matching.packed import PackedBank
from ..matching.state import FINAL_SPIKE, join_spikes
from ..matching.work import Work, report_work
from ..window import Window
from .cluster import MIN_SPIKES, Cluster
from .lobes import follows_a_larger
from .sample import Extent, Sample, Seed
from .totals import ChunkSignals, Totals, add_spikes, new_totals, to_cluster
from .widening import is_cut_short

# Tuned. A spike explains the peaks this close to it, on channels with this share of its main channel's energy.
_EXPLAINED_MS = 0.8
_EXPLAINED_SHARE = 0.05
_THREADS_PER_PART = 4  # of the totals: adding a spike to them takes about a fifth as long as finding it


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
    return np.bincount(near_peaks[is_on_channel], minlength=len(times)) > 0


def _pooled_spikes(pools: Pools, span: Span, found: MatchedChunk, bank: PackedBank, sample: Sample) -> np.ndarray:
    """A span's unexplained peaks, as FINAL_SPIKEs of the clusters that follow the bank's."""
    window = sample.extent.window
    peaks = pools.peaks.between(*sample.source.timeline_range(span))
    peaks = peaks.select(~_is_explained(peaks.times, pools.main_channels[peaks.channels], found.spikes, bank, window))
    # In the residual, so that a cell which follows a larger one gets its turn once that has a template.
    rows = (peaks.times - found.residual_origin).astype(int)
    peaks = peaks.select(~follows_a_larger(rows, pools.main_channels[peaks.channels], found.residual.T, window))
    spikes = np.zeros(len(peaks.times), FINAL_SPIKE)
    spikes["time"] = peaks.times
    spikes["template"] = len(bank.templates) + peaks.channels
    spikes["amplitude"] = 1
    spikes["fits_well"] = True
    return spikes


def _nearest_keyframes(sample: Sample, span: Span, main_channels: np.ndarray) -> np.ndarray:
    """For each cluster."""
    extent = sample.extent
    if extent.drift_model is None:
        return np.zeros(len(main_channels), np.int64)
    places = extent.drift_model.keyframes.places_in(span, sample.source, main_channels)
    return places.round().astype(np.int64)


class _Pass:
    """Its spans may be matched by many threads. Each cluster's spikes are still added up in order."""

    def __init__(self, sample: Sample, bank: Bank, pools: Pools, *, parts: int) -> None:
        self._sample = sample
        self._bank = bank
        self._pools = pools
        self._drifting = DriftingBank(bank, sample.extent.whitening.variance, sample.rules)
        self._main_channels = np.r_[bank.support[:, 0], pools.main_channels]
        self.totals = new_totals(sample.extent, self._main_channels)
        # The clusters are cut into parts, to which different threads can add at once.
        self._first_clusters = np.arange(1, parts) * len(self._main_channels) // parts
        self._parts = [InOrder() for _ in range(parts)]

    def _add(self, index: int, spikes: np.ndarray, signals: ChunkSignals) -> None:
        by_part = np.split(spikes, np.searchsorted(spikes["template"], self._first_clusters))
        for part, in_part in zip(self._parts, by_part):
            scratch = np.empty_like(self.totals.no_template)
            part.hand_in(index, partial(add_spikes, self.totals, in_part, signals, self._sample.rules, scratch))

    def match(self, numbered_span: tuple[int, Span]) -> tuple[np.ndarray, Work]:
        """Returns the FINAL_SPIKEs of the templates and of the pools."""
        index, span = numbered_span
        sample = self._sample
        bank = self._bank
        signal = read_whitened(
            sample.source,
            span,
            band_hz=sample.band_hz,
            whitening=sample.extent.whitening,
            window=sample.extent.window,
            rules=sample.rules,
        )
        chunk = signal.chunk
        drift_model = sample.extent.drift_model
        packed = self._drifting.at_start
        if drift_model is not None:
            packed = self._drifting.at(drift_model.keyframes.places_in(chunk.span, sample.source, bank.support[:, 0]))
        origin = sample.source.timeline_origin(chunk)
        peaks = sample.trial_peaks
        if not isinstance(peaks, Peaks):
            peaks = peaks_of(chunk, peaks, origin=origin)
        found = match_chunk(signal, packed, sample.rules, origin=origin, peaks=peaks)

        spikes = join_spikes([found.spikes, _pooled_spikes(self._pools, chunk.span, found, packed, sample)])
        spikes = spikes.take(np.argsort(spikes["template"], kind="stable"))  # so that each one's sums stay in the cache
        signals = ChunkSignals(
            residual=found.residual,
            residual_origin=found.residual_origin,
            channel_count=len(sample.layout),
            keyframes=_nearest_keyframes(sample, span, self._main_channels),
            shapes=packed.shapes,
            sizes=packed.sizes,
            ranks=packed.templates["ranks"].copy(),
            references=bank.waveforms,
        )
        self._add(index, spikes, signals)
        return spikes, found.work


def _to_clusters(
    totals: Totals, spikes: np.ndarray, extent: Extent, *, templates: np.ndarray, job: Job
) -> list[Cluster]:
    order = np.argsort(spikes["template"], kind="stable")
    bounds = np.searchsorted(spikes["template"][order], np.arange(len(totals.support) + 1))

    def cluster_at(index: int) -> Cluster | None:
        members = spikes.take(order[bounds[index] : bounds[index + 1]])
        cluster = to_cluster(
            totals, index, members, extent, template=templates[index] if index < len(templates) else None
        )
        return None if cluster is None or cluster.count < MIN_SPIKES else cluster.measured()

    clusters = job.map(cluster_at, range(len(totals.support)))
    return [cluster for cluster in clusters if cluster is not None]


class Gathered(NamedTuple):
    clusters: list[Cluster]  # a new one for each template and for each pool
    sample: Sample  # whose templates may now be longer
    reached_work_limit: bool


def gather(sample: Sample, bank: Bank, pools: Pools, *, span_count: int, job: Job) -> Gathered:
    """Match the templates in the first spans; and again with longer ones, if a cell needs that."""
    one_pass = _Pass(sample, bank, pools, parts=1 + job.threads // _THREADS_PER_PART)
    spans = sample.spans[:span_count]
    if sample.extent.drift_model is not None:
        spans = sample.extent.drift_model.keyframes.steady_parts(spans, sample.source)
    matched = list(job.map(one_pass.match, list(enumerate(spans))))
    works = [work for _, work in matched]
    report_work(works, sample.source, job, during="learning")
    spikes = join_spikes([spikes for spikes, _ in matched])
    clusters = _to_clusters(one_pass.totals, spikes, sample.extent, templates=bank.waveforms, job=job)
    needs_longer = any(cluster.count >= 2 * MIN_SPIKES and is_cut_short(cluster) for cluster in clusters)
    if sample.extent.window.is_long or not needs_longer:
        return Gathered(clusters, sample, reached_work_limit=any(work.skipped.any() for work in works))
    del one_pass, clusters  # they would double the memory
    sample = sample.with_long_window()
    return gather(sample, bank.in_window(sample.extent.window), pools, span_count=span_count, job=job)
