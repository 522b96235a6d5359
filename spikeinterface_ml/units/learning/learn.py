"""The steps of learning, in order. `learn_templates`, at the end, lists them."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ..bank import BACKGROUND, Bank
from ..keyframes import Keyframes
from .cluster import MIN_SPIKES, Cluster, anchor_supports, stack, to_bank
from .crowding import without_crowding
from .deletion import without_needless
from .gather import Gathered, Pools, gather
from .merge import merge
from .sample import Sample, Seed
from .split import split
from .unit_rule import UnitRule
from .units import assign_units, on_one_lobe
from .widening import find_parts, warn_of_wrong_map, widen

_LEAST_ENERGY = 24.0  # of a template: 4.9 times the noise. Tuned: peaks of noise alone make smaller ones.
# Tuned. A change is a clear cluster that has come, has gone, or has moved its time to another lobe.
_CLEAR_ENERGY = 2 * _LEAST_ENERGY
_MIN_CLEAR_SPIKES = 2 * MIN_SPIKES
# Among hundreds of clusters some always change, so a phase also ends at this many changes for each cluster.
_FEW_CHANGES = 0.1


class Phase(NamedTuple):
    """Rounds of matching and regrouping on the sample's first spans. They end early once the clusters have settled."""

    span_count: int
    max_rounds: int
    min_rounds: int = 1  # seeds need two, since nothing was subtracted around their spikes
    # Over many spans, each channel's faint peaks would start a template that only adds to the work.
    seeks_faint_cells: bool = True


@dataclass(frozen=True)
class Learnt:
    bank: Bank
    keyframes: Keyframes | None  # None without a drift model
    filtered: np.ndarray  # (units, support, samples): each unit's mean before whitening
    support: np.ndarray  # its channels, the main one first
    trains: list[np.ndarray]  # the spikes of each unit's busiest cluster, on the source's timeline


def _is_worth_a_template(cluster: Cluster) -> bool:
    return cluster.count >= MIN_SPIKES and cluster.energy > _LEAST_ENERGY


def _parts_if_split(cluster: Cluster) -> list[Cluster] | None:
    parts = split(cluster)
    return None if parts == [cluster] else [part.measured() for part in parts if _is_worth_a_template(part)]


def _split_all(clusters: list[Cluster], job: Job) -> list[list[Cluster]]:
    """The parts of each that are worth a template."""
    families = []
    for cluster, parts in zip(clusters, job.map_in_processes(_parts_if_split, clusters)):
        if parts is None:
            parts = [cluster] if _is_worth_a_template(cluster) else []
        families.append([part.on(cluster.extent) for part in parts])  # not on another process's copy of it
    return families


def _is_clear(cluster: Cluster) -> bool:
    return cluster.energy >= _CLEAR_ENERGY and cluster.count >= _MIN_CLEAR_SPIKES


def _count_changes(parents: list[Cluster], families: list[list[Cluster]], kept: list[Cluster], sample: Sample) -> int:
    """Of the clear clusters. One that comes as another goes is mostly the same cell, so the two count once."""
    clear = set(filter(_is_clear, kept))
    come = gone = 0
    for parent, family in zip(parents, families):
        before = int(parent.is_matched and _is_clear(parent))
        after = len(clear.intersection(family))
        come += max(after - before, 0)
        gone += max(before - after, 0)
    return max(come, gone) + sum(abs(cluster.anchor.shift) > sample.rules.refractory for cluster in clear)


def _regroup(
    clusters: list[Cluster], sample: Sample, job: Job, *, seeks_faint_cells: bool
) -> tuple[list[Cluster], Sample, int]:
    """The clusters of one pass after all proposals; the sample, whose templates may be wider; and the changes."""
    matched = merge([cluster for cluster in clusters if cluster.is_matched])
    unexplained = [cluster for cluster in clusters if not cluster.is_matched]
    parents = matched + unexplained
    families = _split_all(parents, job)
    parts = list(itertools.chain(*families))
    if not seeks_faint_cells:
        parts = [part for part in parts if part.was_subtracted or part.energy > _CLEAR_ENERGY]
    parts = without_needless(without_crowding(parts, sample, job), sample, job)
    changes = _count_changes(parents, families, parts, sample)
    # A split may have sorted a leader's spikes by its follower's lag, so its halves must first be matched.
    halves = [part for part in parts if part.was_subtracted and not part.is_matched]
    halved = {parent: family for parent, family in zip(parents, families) if parent.is_matched and family != [parent]}
    others, sample, spent = widen([part for part in parts if part not in halves], sample, halved=list(halved))
    spent_halves = {half for parent in spent for half in halved.get(parent, [])}
    halves = [half.on(sample.extent) for half in halves if half not in spent_halves]
    return others + halves, sample, changes + len(spent)


def _gather(clusters: list[Cluster], sample: Sample, pools: Pools, *, span_count: int, job: Job) -> Gathered:
    """Empties the list, so that its spikes and the new ones are not in memory together."""
    bank = to_bank(clusters, sample.extent, duration_s=sample.duration_s)
    clusters.clear()
    return gather(sample, bank, pools, span_count=span_count, job=job)


def _match_once_more(clusters: list[Cluster], sample: Sample, job: Job) -> Gathered:
    """Every template that is kept must have been matched as it is."""
    return _gather(clusters, sample, Pools.none(), span_count=len(sample.spans), job=job)


def _refine(clusters: list[Cluster], sample: Sample, phases: list[Phase], job: Job) -> tuple[list[Cluster], Sample]:
    clusters = list(itertools.chain(*_split_all(clusters, job)))
    clusters = without_needless(merge(without_crowding(clusters, sample, job)), sample, job)
    changes = None
    for phase in phases:
        for rounds in range(1, phase.max_rounds + 1):
            pools = Pools.by_channel(sample)
            clusters, sample, cannot_settle = _gather(clusters, sample, pools, span_count=phase.span_count, job=job)
            clusters, sample, changes = _regroup(clusters, sample, job, seeks_faint_cells=phase.seeks_faint_cells)
            if rounds >= phase.min_rounds and (cannot_settle or changes <= _FEW_CHANGES * len(clusters)):
                break
    if changes == 0 and all(cluster.is_matched or not cluster.was_subtracted for cluster in clusters):
        clusters = [cluster for cluster in clusters if cluster.is_matched]
    else:
        clusters, sample, _ = _match_once_more(clusters, sample, job)
    return without_needless(merge(clusters), sample, job), sample


def _to_learnt(clusters: list[Cluster], units: np.ndarray, sample: Sample) -> Learnt:
    extent = sample.extent
    busiest = [
        max(itertools.compress(clusters, units == unit), key=lambda cluster: cluster.count)
        for unit in range(units.max(initial=BACKGROUND) + 1)
    ]
    filtered = [cluster.anchored(cluster.filtered) for cluster in busiest]
    lags = np.array([0 if unit == BACKGROUND else busiest[unit].lag for unit in units], np.int64)
    return Learnt(
        bank=replace(to_bank(clusters, extent, duration_s=sample.duration_s, units=units), lags=lags),
        keyframes=None if extent.drift_model is None else extent.drift_model.keyframes,
        filtered=stack(filtered, (extent.support.shape[1], extent.window.length)),
        support=anchor_supports(busiest, extent),
        trains=[cluster.times for cluster in busiest],
    )


def learn_templates(
    sample: Sample,
    seeds: list[Seed],
    *,
    phases: list[Phase],
    unit_rule: UnitRule,
    regroup: bool,
    job: Job,
) -> Learnt:
    """Average the seeds, alternate matching with proposals, and name the units.

    Parameters
    ----------
    seeds
        Their spikes lie in the first phase's spans.
    phases
        The last one uses all spans.
    unit_rule
        Clusters that fail it are subtracted, but are no unit.
    regroup
        Whether clusters may split and merge, and peaks that no template explains may start new ones.
    """
    job.wait_for_compilers()
    sample = replace(sample, extent=replace(sample.extent, disturbed=sample.source.disturbed_periods()))
    clusters: list[Cluster] = []
    if seeds:
        clusters, sample, _ = _gather([], sample, Pools.of_seeds(seeds), span_count=phases[0].span_count, job=job)
    if regroup:
        clusters, sample = _refine(clusters, sample, phases, job)
    else:
        clusters, sample, _ = _match_once_more(clusters, sample, job)
    is_excluded = unit_rule.excludes(clusters, sample, job) | find_parts(clusters, sample)
    units = assign_units(clusters, is_excluded=is_excluded, min_snr=unit_rule.min_snr)
    warn_of_wrong_map(list(itertools.compress(clusters, units != BACKGROUND)), sample, job)
    clusters = on_one_lobe(clusters, units)
    return _to_learnt(clusters, units, sample)
