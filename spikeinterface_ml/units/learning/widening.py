"""Widening a template by a part of its spike that another template has been fitting: a far channel, or a late lobe.

As one spike, the two save the cost of a spike. But their lag can then no longer vary, and no two cells fire so exactly
together that this would lose less.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.spike_trains import pairs_within
from ...signal.interpolation import delayed
from .cluster import MIN_SPIKES, Cluster
from .sample import Extent, Sample

# Chosen.
_MAX_LAG_MS = 4.0
_LAG_BIN_MS = 0.1
_RIVAL_LAGS_MS = 0.4  # spikes this close to the lag would have to be fitted at it
_CONDUCTION_JITTER_MS = 0.03  # between the parts of one cell
_WIDENING_COST = 18.0  # high, since many pairs and lags are tried
_TRIED_SPIKES = 300
_LEAST_SHARE_OF_SUM = 0.25  # of the larger template's energy; a far smaller one mends its errors
_LEAST_CHANNEL_ENERGY = 4.0  # of a channel that a template is widened to; less disturbs no other fit
_SLOTS_IN_ALL = 2**14  # bounds the memory: the channels of an array, times those of a template
# A template is cut short if its unscored start and its last quarter have this energy, and this share of the whole.
_LEAST_END_ENERGY = 200.0
_LEAST_END_SHARE = 0.03
# A channel map is doubted from the channels with this share of a cell's energy, if they lie so many pitches apart.
_STRONG_SHARE = 0.05
_NEIGHBOUR_PITCHES = 2.5
_DENSE_PITCH_UM = 60.0


class _Part(NamedTuple):
    part: Cluster
    whole: Cluster
    lag: float  # after the whole
    spike_count: float  # of those that come at it

    @property
    def is_little_else(self) -> bool:
        return self.spike_count > self.part.count / 2

    @property
    def comes_with_most(self) -> bool:
        return self.spike_count > self.whole.count / 2


def _gain_of_joining(part: Cluster, lag_errors: np.ndarray, spike_cost: float) -> float:
    """For spikes of the part that lie that far from its usual lag."""
    waveform = part.denoised[:, part.extent.window.matched]
    length = waveform.shape[1]
    products = np.fft.irfft((np.abs(np.fft.rfft(waveform, 2 * length)) ** 2).sum(axis=0))[:length]
    losses = np.maximum.accumulate(products[0] - products)  # half the squared distance to itself, by the shift
    beyond = np.abs(lag_errors) - _CONDUCTION_JITTER_MS * part.extent.window.rate_hz / 1000
    lost = np.interp(beyond.clip(0) ** 2, np.arange(length) ** 2, losses)
    return float((spike_cost - lost.clip(max=2 * spike_cost)).sum())


def _most_locked(owners: np.ndarray, lags: np.ndarray, per_ms: float) -> tuple[int, np.ndarray]:
    """Of other clusters' spikes: the cluster with the most at one lag, and its lags around that one."""
    bins = np.round(lags / (_LAG_BIN_MS * per_ms)).astype(int)
    _, first, counts = np.unique(bins * (owners.max() + 1) + owners, return_index=True, return_counts=True)
    typical = first[counts.argmax()]
    is_near = (owners == owners[typical]) & (np.abs(lags - lags[typical]) < _RIVAL_LAGS_MS * per_ms)
    return int(owners[typical]), lags[is_near]


def _parts(clusters: list[Cluster], sample: Sample) -> list[_Part]:
    """Each cluster is tried with the larger one, and with the smaller one, that most often comes at one lag from it."""
    if not clusters:
        return []
    per_ms = sample.source.rate_hz / 1000
    times = np.concatenate([cluster.times for cluster in clusters])
    order = np.argsort(times, kind="stable")
    owners = np.repeat(np.arange(len(clusters)), [len(cluster.times) for cluster in clusters])[order]
    times = times[order]
    energies = np.array([cluster.energy for cluster in clusters])
    groups = sample.layout.group_indices[[cluster.channel for cluster in clusters]]

    parts = {}
    for index, cluster in enumerate(clusters):
        tried = cluster.times[:: len(cluster.times) // _TRIED_SPIKES + 1]
        own, near = pairs_within(tried, times, _MAX_LAG_MS * per_ms)
        for sign in (1, -1):
            is_possible = ((sign * (energies - cluster.energy) > 0) & (groups == groups[index]))[owners[near]]
            if is_possible.sum() < MIN_SPIKES:
                continue
            lags = sign * (tried[own] - times[near])
            other, lags = _most_locked(owners[near[is_possible]], lags[is_possible], per_ms)
            part, whole = (cluster, clusters[other])[::sign]
            lag = float(np.median(lags))
            if len(lags) < MIN_SPIKES:
                continue
            if _gain_of_joining(part, lags - lag, spike_cost=sample.rules.min_gain / 2) > _WIDENING_COST:
                parts[part, whole] = _Part(part, whole, lag, spike_count=cluster.count * len(lags) / len(tried))
    return list(parts.values())


def find_parts(clusters: list[Cluster], sample: Sample) -> np.ndarray:
    """Which clusters are still no more than a part of another, beyond the reach of its template."""
    parts = {part.part for part in _parts(clusters, sample) if part.is_little_else}
    return np.array([cluster in parts for cluster in clusters], bool)


def _strong_channels(cluster: Cluster, least_energy: float) -> np.ndarray:
    energies = np.vecdot(cluster.denoised, cluster.denoised)
    order = np.argsort(-energies, kind="stable")
    return cluster.extent.support[cluster.channel][order[energies[order] >= least_energy]]


def _wider_support(parts: list[_Part], support: np.ndarray) -> np.ndarray:
    """Also for the channels that might become the whole's main one."""
    spare = len(support)
    most = max(_SLOTS_IN_ALL // spare, support.shape[1])
    rows = [row[row < spare].tolist() for row in support]
    for part in parts:
        pair = (part.whole, part.part)
        wanted = [channel for each in pair for channel in _strong_channels(each, _LEAST_CHANNEL_ENERGY).tolist()]
        largest = np.vecdot(part.whole.denoised, part.whole.denoised).max()
        strong = [channel for each in pair for channel in _strong_channels(each, largest / 2)]
        for main in {part.whole.channel, *strong}:
            rows[main] = list(dict.fromkeys(rows[main] + wanted))[:most]
    width = max(support.shape[1], *map(len, rows))
    return np.array([row + [spare] * (width - len(row)) for row in rows], np.int64)


def _parts_in_reach(clusters: list[Cluster], sample: Sample) -> list[_Part]:
    window = sample.extent.window
    latest = window.length - 1.5 * window.before
    return [part for part in _parts(clusters, sample) if window.matched.start - window.before < part.lag < latest]


def _waveform_of(part: Cluster, *, on: Cluster, lag: float) -> np.ndarray:
    return on.extent.move(delayed(part.denoised, lag), from_channel=part.channel, to_channel=on.channel)


def _sum_of(part: _Part, extent: Extent) -> Cluster | None:
    """Where a few spikes of two templates come at one lag, they may be a third cell, fitted as their collision."""
    small, whole = part.part.on(extent), part.whole.on(extent)
    is_large = small.energy > _LEAST_SHARE_OF_SUM * whole.energy and not small.is_hash
    if not (is_large and small.is_matched and whole.is_matched):
        return None
    mean = whole.mean + _waveform_of(small, on=whole, lag=part.lag)
    counts = whole.keyframe_counts * part.spike_count / whole.count
    return replace(whole, mean=mean, keyframe_counts=counts, typical_residual=None)


def widen(
    clusters: list[Cluster], sample: Sample, *, halved: Sequence[Cluster] = ()
) -> tuple[list[Cluster], Sample, set[Cluster]]:
    """Also returns the sample, whose templates may now have more channels, and the clusters that were only parts.

    `halved` are those that were just split. They can give a part back, but are not returned.
    """
    locked = _parts_in_reach([*clusters, *halved], sample)
    usual = [part for part in locked if part.comes_with_most or part.is_little_else]
    parts = [part for part in usual if part.whole not in halved]
    support = _wider_support(parts, sample.extent.support)
    if not np.array_equal(support, sample.extent.support):
        sample = sample.with_support(support)

    widened = {cluster: cluster.on(sample.extent) for cluster in (*clusters, *halved)}
    spent = set()
    for part in sorted(parts, key=lambda part: part.part.energy):  # a part may have parts
        if part.part in spent:  # along an axon, it would reach the largest part twice: by itself, and in another
            continue
        small, whole = widened[part.part], widened[part.whole]
        waveform = _waveform_of(small, on=whole, lag=part.lag)
        # Where the whole was averaged, it already holds the part, unless that was subtracted first.
        shares = min(part.spike_count / whole.count, 1.0) * np.array(small.was_subtracted | ~whole.mean.any(axis=1))
        widened[part.whole] = replace(whole, mean=whole.mean + shares[:, None].astype(np.float32) * waveform)
        if part.is_little_else:
            spent.add(part.part)
    kept = [widened[cluster] for cluster in clusters if cluster not in spent]
    sums = [_sum_of(part, sample.extent) for part in locked if part not in usual]
    return kept + [cluster for cluster in sums if cluster is not None], sample, spent


def is_cut_short(cluster: Cluster) -> bool:
    """Whether so much of its spike lies beyond its template's ends that other templates would be fitted there."""
    energies = (cluster.denoised**2).sum(axis=0)
    at_ends = energies[: cluster.extent.window.matched.start].sum() + energies[-len(energies) // 4 :].sum()
    return bool(at_ends > max(_LEAST_END_ENERGY, _LEAST_END_SHARE * energies.sum()))


def warn_of_wrong_map(clusters: list[Cluster], sample: Sample, job: Job) -> None:
    """On a dense probe, a cell that shows on other channels shows on those beside its main one."""
    layout = sample.layout
    skips_neighbours = []
    for cluster in clusters:
        strong = _strong_channels(cluster, _STRONG_SHARE * cluster.energy)
        if len(strong) > 1:
            skips_neighbours.append(
                layout.distances_um[strong[0], strong[1:]].min() > _NEIGHBOUR_PITCHES * layout.pitch_um
            )
    if layout.pitch_um <= _DENSE_PITCH_UM and sum(skips_neighbours) > max(len(skips_neighbours) / 2, 2):
        job.warn(
            "Most cells show on channels that the probe puts far apart, and not on those between. Its channel map is "
            "probably wrong. The cells were still sorted, but their places, and any motion, mean nothing."
        )
