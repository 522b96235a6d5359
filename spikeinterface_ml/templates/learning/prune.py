"""Dropping clusters that are other clusters' spikes: their collisions, their outliers, and late copies of them."""

import itertools
from collections import defaultdict

import numpy as np

from ...core.jobs import Job
from ..matching.rules import Rules
from .cluster import MIN_SPIKES, Cluster
from .compare import compare, compare_waveforms, neighbouring_pairs
from .hidden_cells import MAX_SCATTER_RATIO, MIN_DISTANCE, are_a_phase, scatter
from .sums_of_spikes import find_collisions

# All tuned.

# Outliers are a few spikes that an unknown neighbour, or noise, has disturbed.
_MAX_OUTLIER_SPIKES = 40
_LOOSE_RESIDUAL_SHARE = 0.1  # they leave this share of their energy, plus this much, ...
_LOOSE_RESIDUAL_ENERGY = 30
_OUTLIER_OVERLAP = 0.7  # ... or lie on the channels of a cluster with this many times their spikes, ...
_OUTLIER_BUSIER_FACTOR = 8
_MAX_OUTLIER_DIFFERENCE = 0.45  # ... and differ from it by less than this share of their energy
_LOOSE_SCATTER_SHARE = 0.5  # of that residual: loose spikes differ from their own mean by more

# A late copy started on a spike's late lobe, so this share of its energy lies before the part that is scored.
_MIN_EARLY_SHARE = 0.05
_COPY_OVERLAP = 0.9
_MAX_COPY_LAG_MS = 1.4
_MAX_COPY_DIFFERENCE = 0.1  # of its energy


def _scatter_beyond_noise(cluster: Cluster, noise_variance: np.ndarray) -> float:
    """The energy by which a typical spike's shape differs from the cluster's own mean."""
    slots, samples = cluster.feature_region
    channels = cluster.extent.support[cluster.channel, slots]
    noise_energy = noise_variance[channels[channels < len(noise_variance)]].sum() * (samples.stop - samples.start)
    deviations = cluster.variation().in_shape
    # Artefacts that the template was tried on can outnumber a slow cell's spikes.
    fits_well = np.isin(cluster.snippet_times, cluster.times)
    return scatter(deviations[fits_well] if fits_well.sum() >= MIN_SPIKES else deviations) - noise_energy


def _is_small_and_loose(cluster: Cluster, noise_variance: np.ndarray) -> bool:
    """A template that began as a mixture fits one cell's spikes poorly too, but those agree with each other."""
    if cluster.typical_residual is None or cluster.count >= _MAX_OUTLIER_SPIKES:
        return False
    allowed = _LOOSE_RESIDUAL_SHARE * cluster.energy + _LOOSE_RESIDUAL_ENERGY
    if cluster.typical_residual <= allowed:
        return False
    return _scatter_beyond_noise(cluster, noise_variance) > _LOOSE_SCATTER_SHARE * allowed


def _is_rare_cell(rare: Cluster, similar: list[Cluster]) -> bool:
    """Whether it is a cell of its own beside busier, similar clusters, which may all be one cell's."""
    for busy in similar:
        is_consistent = scatter(rare.variation().in_shape) < MAX_SCATTER_RATIO * scatter(busy.variation().in_shape)
        if not is_consistent or compare(busy, rare).distance <= MIN_DISTANCE:
            return False
    return not are_a_phase(rare.times, np.concatenate([busy.times for busy in similar]), rare.extent.window)


def find_outliers(clusters: list[Cluster], noise_variance: np.ndarray) -> np.ndarray:
    is_outlier = np.array([_is_small_and_loose(cluster, noise_variance) for cluster in clusters], bool)
    similar = defaultdict(list)
    has_busier = set()
    for other, rare in neighbouring_pairs(clusters, min_overlap=_OUTLIER_OVERLAP):
        if clusters[rare].count >= min(_MAX_OUTLIER_SPIKES, clusters[other].count):
            continue
        if compare(clusters[other], clusters[rare]).distance ** 2 < _MAX_OUTLIER_DIFFERENCE * clusters[rare].energy:
            similar[rare].append(clusters[other])
            if clusters[rare].count < clusters[other].count / _OUTLIER_BUSIER_FACTOR:
                has_busier.add(rare)
    for rare in has_busier:
        is_outlier[rare] |= not _is_rare_cell(clusters[rare], similar[rare])
    return is_outlier


def _is_late_copy(copy: Cluster, original: Cluster) -> bool:
    window = copy.extent.window
    energy = (copy.denoised**2).sum()
    if (copy.denoised[:, : window.matched.start] ** 2).sum() < _MIN_EARLY_SHARE * energy:
        return False
    moved = copy.extent.move(original.denoised, from_channel=original.channel, to_channel=copy.channel)
    comparison = compare_waveforms(copy.denoised, moved, reach=window.samples(_MAX_COPY_LAG_MS), samples=slice(None))
    return comparison.shift < -window.matched.start and comparison.distance**2 < _MAX_COPY_DIFFERENCE * energy


def find_late_copies(clusters: list[Cluster]) -> np.ndarray:
    """They lie too far from their originals in time to be merged with them."""
    is_copy = np.zeros(len(clusters), bool)
    for busier, rarer in neighbouring_pairs(clusters, min_overlap=_COPY_OVERLAP):
        is_copy[rarer] |= _is_late_copy(clusters[rarer], clusters[busier])
    return is_copy


def prune(clusters: list[Cluster], noise_variance: np.ndarray, rules: Rules, job: Job) -> list[Cluster]:
    is_unwanted = find_collisions(clusters, noise_variance, rules, job)
    is_unwanted |= find_outliers(clusters, noise_variance)
    is_unwanted |= find_late_copies(clusters)
    return list(itertools.compress(clusters, ~is_unwanted))
