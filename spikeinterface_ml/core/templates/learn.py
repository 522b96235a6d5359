"""From first guesses of units to a bank of templates."""

from dataclasses import dataclass

import numpy as np

from ..jobs import Job
from .bank import Bank
from .cluster import Cluster, to_bank
from .curate import assign_units, find_overlaps, find_shadows
from .evidence import Sample, gather
from .merge import merge
from .split import MIN_SPIKES, split


@dataclass(frozen=True)
class Learnt:
    bank: Bank
    filtered: np.ndarray  # (units, support, samples): each unit's mean before whitening
    support: np.ndarray  # its channels, the main one first


def _without(clusters: list[Cluster], unwanted: np.ndarray) -> list[Cluster]:
    return [cluster for cluster, drop in zip(clusters, unwanted) if not drop]


def learn_templates(
    sample: Sample,
    seeds: list[tuple[int, np.ndarray]],
    schedule: list[int],
    min_spikes: float,
    min_snr: float,
    regroup: bool,
    job: Job,
) -> Learnt:
    """Alternate matching with splitting, merging and pruning.

    Parameters
    ----------
    seeds
        The main channel and spike times of each first guess. They lie in the first round's spans.
    schedule
        How many of the sample's spans each round uses. The last round only merges.
    regroup
        Whether clusters may split and merge, and events that no template explains may start new ones.
    """
    frame, variance, rate_hz = sample.frame, sample.whitening.variance, sample.source.rate_hz

    def bank_of(clusters: list[Cluster], spans: int) -> Bank:
        duration_s = sum(span.samples for span in sample.spans[:spans]) / rate_hz
        return to_bank(clusters, np.zeros(len(clusters)), frame, duration_s)

    clusters = gather(sample, sample.spans[: schedule[0]], bank_of([], 1), seeds, job) if seeds else []
    clusters = [cluster for cluster in clusters if cluster.count >= MIN_SPIKES]
    clusters = merge(clusters) if regroup else clusters
    for index, (before, spans) in enumerate(zip([schedule[0], *schedule], schedule)):
        bank, clusters = bank_of(clusters, before), []
        last = index == len(schedule) - 1
        clusters = gather(sample, sample.spans[:spans], bank, None if regroup and not last else [], job)
        new = [part for c in clusters if c.roughness is None for part in split(c)]
        clusters = [cluster for cluster in clusters if cluster.roughness is not None and cluster.count >= MIN_SPIKES]
        if not regroup:
            continue
        if not last:
            clusters = _without(clusters, find_shadows(clusters))
        clusters = merge(clusters)
        if not last:
            clusters = [part for parts in job.map(split, clusters) for part in parts]
            clusters += [c for c in new if c.count >= MIN_SPIKES and c.energy > sample.rules.min_gain]
        clusters = _without(clusters, find_overlaps(clusters, variance, sample.rules))

    rare = np.array([cluster.count < min_spikes for cluster in clusters], bool)
    units = assign_units(clusters, rare | find_shadows(clusters), min_snr)
    members = [[c for c, own in zip(clusters, units) if own == unit] for unit in range(units.max(initial=-1) + 1)]
    leaders = [max(own, key=lambda cluster: cluster.count) for own in members]
    filtered = np.array([cluster.anchored(cluster.filtered) for cluster in leaders], np.float32)
    return Learnt(
        to_bank(clusters, units, frame, sample.duration_s),
        filtered.reshape(len(leaders), frame.support.shape[1], frame.window.length),
        frame.support[np.array([cluster.anchor[0] for cluster in leaders], int)],
    )
