"""PseudoSorter's steps, in order."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.jobs import Job
from ..core.networks import torch_threads
from ..core.spike_trains import nearest_offsets
from ..signal.geometry import Layout
from ..signal.source import Chunk, Source, Span
from ..signal.whitening import Whitening
from ..templates.evidence import MARGIN_MS, Events
from .density import densest, density
from .detection import detect
from .features import MOST_CHANNELS, Sites, cut, feature_scaling, find_sites, raw_features, scaled
from .params import PseudoSorterParams
from .pseudolabels import Classifier, train_classifiers

_SITES_IN_A_BATCH = 8
_SEED_SHARE = 0.85
_USUAL_WIDTH_MS, _WIDTH_SPANS = 0.3, 30


@dataclass(frozen=True)
class SiteClasses:
    """What the network made of one site's spikes."""

    site: int
    classifier: Classifier
    scaling: np.ndarray
    events: Events
    labels: np.ndarray
    is_dense: np.ndarray

    def groups(self, rows: np.ndarray | bool = True) -> dict[int, tuple[int, np.ndarray]]:
        """The main channel and the times of each class."""
        members = {int(label): self.events.select((self.labels == label) & rows) for label in np.unique(self.labels)}
        return {
            label: (int(np.bincount(own.channels).argmax()), own.times)
            for label, own in members.items()
            if len(own.times)
        }


class Front:
    """From chunks to events and their features, the same in fitting and in sorting."""

    def __init__(self, layout: Layout, whitening: Whitening, params: PseudoSorterParams, stretch: float) -> None:
        self.sites: Sites = find_sites(layout, params.radius_um)
        self._neighbours = layout.neighbours(params.radius_um, 2 * MOST_CHANNELS)
        self._whitening, self._params, self._stretch = whitening, params, stretch

    def read(self, source: Source, span: Span) -> Chunk:
        return source.filtered(
            span,
            source.samples(MARGIN_MS * self._stretch + self._params.dead_time_ms * self._stretch),
            (self._params.freq_min_hz, self._params.freq_max_hz),
        )

    def detect(self, chunk: Chunk, rate_hz: float) -> Events:
        return detect(chunk, self._neighbours, rate_hz * self._stretch, self._params)

    def features(self, chunk: Chunk, events: Events, rate_hz: float) -> np.ndarray:
        whiten = self._params.whiten
        traces = self._whitening.start()(chunk.traces) if whiten else chunk.traces.T
        channels = self.sites.channels[self.sites.of_channel[events.channels]]
        return raw_features(cut(traces, events.times, channels, rate_hz * self._stretch, whiten), whiten)


def measure_stretch(front: Front, source: Source, spans: list[Span]) -> float:
    """Cell-attached and cold-blooded spikes can be several times wider than the windows allow for."""
    widths_ms, reach = [], source.samples(1.5)
    for span in spans[:: 1 + len(spans) // _WIDTH_SPANS]:
        chunk = front.read(source, span)
        events = front.detect(chunk, source.rate_hz)
        events = events.select(events.strengths > 7)
        lobes = chunk.traces[
            events.times.round().astype(int)[:, None] + np.arange(-reach, reach + 1), events.channels[:, None]
        ]
        high = lobes / lobes[:, reach, None] > 0.5
        widths_ms += list(
            (high[:, reach:].cumprod(axis=1).sum(axis=1) + high[:, reach::-1].cumprod(axis=1).sum(axis=1) - 1)
            / source.rate_hz
            * 1000
        )
    ratio = np.median(widths_ms) / _USUAL_WIDTH_MS if len(widths_ms) >= 10 else 1
    return 1.0 if ratio < 1.5 else float(min(round(2 * ratio) / 2, 4))


def detect_all(front: Front, source: Source, spans: list[Span], job: Job) -> Events:
    def in_span(span: Span) -> Events:
        chunk = front.read(source, span)
        events = front.detect(chunk, source.rate_hz)
        return events._replace(times=events.times + source.timeline_start(span.segment) + chunk.first_sample)

    return Events.join(list(job.map(in_span, spans)))


def warn_of_shared_spikes(events: Events, channels: int, rate_hz: float, job: Job) -> None:
    """Without a probe, the wires of a tetrode would each report the same cell."""
    trains = [events.times[events.channels == channel] for channel in range(channels)]
    for first, second in zip(trains, trains[1:]):
        if min(len(first), len(second)) >= 50:
            together = np.abs(nearest_offsets(*sorted((first, second), key=len))) < 0.3e-3 * rate_hz
            if together.mean() > 0.3:
                job.warn(
                    "There is no probe, so each channel was sorted alone, but channels share spikes and a cell may "
                    "appear twice. Attach a probe, or give each tetrode its own channel group."
                )


def learn_classes(
    front: Front, source: Source, spans: list[Span], events: Events, params: PseudoSorterParams, job: Job
) -> list[SiteClasses]:
    rng, sites = np.random.default_rng(params.seed), front.sites.of_channel[events.channels]
    busy = np.flatnonzero(np.bincount(sites) >= params.min_spikes)
    picks = [rng.permutation(np.flatnonzero(sites == site))[: params.max_spikes] for site in busy]
    if not picks:
        return []
    chosen = np.sort(np.concatenate(picks))
    subset = events.select(chosen)

    def in_span(span: Span) -> np.ndarray:
        chunk, start = front.read(source, span), source.timeline_start(span.segment) + span.start
        own = subset.between(start, start + span.samples)
        return front.features(chunk, own._replace(times=own.times - start + chunk.margin), source.rate_hz)

    with job.stage("features"):
        features = np.concatenate(list(job.map(in_span, spans)))

    def train(batch: range) -> list[SiteClasses]:
        own = [features[np.searchsorted(chosen, picks[index])] for index in batch]
        scalings = [feature_scaling(values, params.whiten) for values in own]
        own = [scaled(*pair) for pair in zip(own, scalings)]
        with threadpool_limits(1, "openmp"):
            classifiers = train_classifiers(own, params, [params.seed, batch.start])
        results = []
        for index, values, scaling, classifier in zip(batch, own, scalings, classifiers):
            densities = density(classifier.embed(values), params.knn_fraction, params.density_references)
            is_dense = np.isin(np.arange(len(values)), densest(densities, round(_SEED_SHARE * len(values))))
            labels = classifier.classify(values)
            results.append(
                SiteClasses(int(busy[index]), classifier, scaling, events.select(picks[index]), labels, is_dense)
            )
        return results

    # Counted in epochs, each electrode's training has its own length.
    size = 1 if None in (params.pretrain_steps, params.finetune_steps) else _SITES_IN_A_BATCH
    batches = [range(start, min(start + size, len(busy))) for start in range(0, len(busy), size)]
    with job.stage("pseudolabels"), torch_threads():
        return [classes for results in job.map(train, batches) for classes in results]
