"""Training each site's network on its detected spikes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.jobs import Job
from ..core.networks import torch_threads
from ..signal.peaks import Peaks
from ..signal.spans import Span
from ..units.learning.sample import Seed
from .density import densest, density
from .extractor import Extractor
from .features import feature_scaling, scaled
from .params import PseudoSorterParams
from .pseudolabels import Classifier, train_classifiers

_SITES_IN_A_BATCH = 8
_DENSE_SHARE = 0.85  # tuned: the rest are mostly collisions and noise, which would blur the first templates


@dataclass(frozen=True)
class SiteClasses:
    """What the network made of one site's spikes."""

    site: int
    classifier: Classifier
    scaling: np.ndarray
    peaks: Peaks
    labels: np.ndarray
    is_dense: np.ndarray

    def seeds(self, *, dense_only: bool) -> dict[int, Seed]:
        """By label."""
        is_used = self.is_dense if dense_only else np.ones(len(self.labels), bool)
        seeds = {}
        for label in np.unique(self.labels[is_used]).tolist():
            members = self.peaks.select(is_used & (self.labels == label))
            seeds[label] = Seed(main_channel=int(np.bincount(members.channels).argmax()), times=members.times)
        return seeds


class _SiteSpikes(NamedTuple):
    """In random order."""

    site: int
    peaks: Peaks
    feature_rows: np.ndarray


def _classes_of(
    spikes: _SiteSpikes, inputs: np.ndarray, scaling: np.ndarray, classifier: Classifier, params: PseudoSorterParams
) -> SiteClasses:
    densities = density(
        classifier.embed(inputs), knn_fraction=params.knn_fraction, references=params.density_references
    )
    dense = densest(densities, round(_DENSE_SHARE * len(inputs)))
    return SiteClasses(
        site=spikes.site,
        classifier=classifier,
        scaling=scaling,
        peaks=spikes.peaks,
        labels=classifier.classify(inputs),
        is_dense=np.isin(np.arange(len(inputs)), dense),
    )


def _train_batch(
    sites: list[_SiteSpikes], features: np.ndarray, params: PseudoSorterParams, *, seed: list[int]
) -> list[SiteClasses]:
    unscaled = [features[site.feature_rows] for site in sites]
    scalings = [feature_scaling(values, whitened=params.whiten) for values in unscaled]
    inputs = [scaled(values, scaling) for values, scaling in zip(unscaled, scalings)]
    with threadpool_limits(1, "openmp"):
        classifiers = train_classifiers(inputs, params, seed=seed)
    return [
        _classes_of(site, site_inputs, scaling, classifier, params)
        for site, site_inputs, scaling, classifier in zip(sites, inputs, scalings, classifiers)
    ]


def learn_classes(
    extractor: Extractor, spans: list[Span], peaks: Peaks, params: PseudoSorterParams, job: Job
) -> list[SiteClasses]:
    rng = np.random.default_rng(params.seed)
    peak_sites = extractor.sites.of_channel[peaks.channels]
    busy_sites = np.flatnonzero(np.bincount(peak_sites) >= params.min_spikes).tolist()
    if not busy_sites:
        return []
    picks = [rng.permutation(np.flatnonzero(peak_sites == site))[: params.max_spikes] for site in busy_sites]
    all_picks = np.sort(np.concatenate(picks))
    with job.stage("features"):
        features = extractor.features_of_all(peaks.select(all_picks), spans, job)
    sites = [
        _SiteSpikes(site, peaks.select(rows), feature_rows=np.searchsorted(all_picks, rows))
        for site, rows in zip(busy_sites, picks)
    ]

    # Counted in epochs, each electrode's training has its own length.
    counts_epochs = params.pretrain_steps is None or params.finetune_steps is None
    size = 1 if counts_epochs else _SITES_IN_A_BATCH

    def train_from(start: int) -> list[SiteClasses]:
        return _train_batch(sites[start : start + size], features, params, seed=[params.seed, start])

    with job.stage("pseudolabels"), torch_threads():
        return [classes for batch in job.map(train_from, range(0, len(sites), size)) for classes in batch]
