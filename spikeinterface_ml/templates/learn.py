"""From first guesses of units to a bank of templates."""

from dataclasses import dataclass

import numpy as np

from ..core.jobs import Job
from .bank import Bank
from .cluster import Cluster, to_bank
from .curate import absorb_shadows, assign_units, find_overlaps, find_shadows, find_strays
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


def _regrouped(clusters: list[Cluster], sample: Sample, job: Job) -> tuple[list[Cluster], bool]:
    """The clusters of one pass after merging, splitting and pruning; and whether nothing that matters is new."""
    matched = merge([cluster for cluster in clusters if cluster.roughness is not None])
    unexplained = [cluster for cluster in clusters if cluster.roughness is None]
    parts = [part for parts in job.map(split, matched + unexplained) for part in parts]
    parts = [part for part in parts if part.count >= MIN_SPIKES and part.energy > sample.rules.min_gain]
    was_split = any(
        cluster not in parts
        for cluster in matched
        if cluster.energy > 2 * sample.rules.min_gain and cluster.count > 5 * MIN_SPIKES
    )
    parts = absorb_shadows(parts)
    parts = _without(parts, find_overlaps(parts, sample.whitening.variance, sample.rules) | find_strays(parts))
    fresh = [part for part in parts if part.roughness is None and part.count >= 2 * MIN_SPIKES]
    return parts, not was_split and all(part.energy < 2 * sample.rules.min_gain for part in fresh)


def learn_templates(
    sample: Sample,
    seeds: list[tuple[int, np.ndarray]],
    schedule: list[tuple[int, int]],
    min_spikes: float,
    min_snr: float,
    regroup: bool,
    job: Job,
) -> Learnt:
    """Alternate matching with splitting, merging and pruning.

    Parameters
    ----------
    seeds
        The main channel and spike times of each first guess. They lie in the first stage's spans.
    schedule
        For each stage, how many of the sample's spans it uses and its most rounds; it ends early once it has settled.
        The last stage uses all spans.
    regroup
        Whether clusters may split and merge, and events that no template explains may start new ones.
    """
    frame = sample.frame

    def one_pass(clusters: list[Cluster], spans: int, seeds: list[tuple[int, np.ndarray]] | None) -> list[Cluster]:
        gathered = gather(
            sample,
            sample.spans[:spans],
            to_bank(clusters, np.zeros(len(clusters)), frame, sample.duration_s),
            seeds,
            job,
        )
        return [cluster for cluster in gathered if cluster.count >= MIN_SPIKES]

    clusters, settled = one_pass([], schedule[0][0], seeds) if seeds else [], False
    if regroup:
        clusters = merge([part for parts in job.map(split, clusters) for part in parts])
    for spans, rounds in schedule if regroup else []:
        for _ in range(rounds):
            clusters, settled = _regrouped(one_pass(clusters, spans, None), sample, job)
            if settled:
                break
    # Every template that is kept has been matched as it is.
    if settled:
        clusters = [cluster for cluster in clusters if cluster.roughness is not None]
    else:
        clusters = one_pass(clusters, len(sample.spans), [])
    if regroup:
        clusters = merge(clusters)
        clusters = _without(
            clusters, find_overlaps(clusters, sample.whitening.variance, sample.rules) | find_strays(clusters)
        )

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
