"""Deleting the templates that the score does not need.

A few of a cluster's spikes are laid end to end, and matched by all the other templates. If those explain them as well
as its own does, it is a collision of two cells, a late copy of one, or a few of one's outliers.
Only the samples up to the last scored one count, since a template's tail was not allowed to follow its spikes.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.simd import LANES
from ...core.spike_trains import count_pairs
from ..bank import Bank
from ..matching.drifting import DriftingBank
from ..matching.matcher import Matcher
from ..matching.packed import PackedBank
from ..matching.rules import Rules
from .cluster import Cluster, to_bank
from .sample import Extent, Sample
from .score import UNIT_COST
from .shapes import denoised_share

# Chosen, to bound the work.
_TRIED_SPIKES = 7
_TRIED_PEAK = 2.0  # of the residual, in units of the noise: no detector points out the small spikes here
_REGION_CHANNELS = 64  # templates are tried on the channels around their region, and not on a whole large array
_BUSIER_FACTOR = 4  # chosen: a template may be explained by smaller ones, and by those with this many times its spikes
_KEPT_NOISE = 0.6  # chosen: most templates keep about two of their three main shapes
# Tuned. Where two cells are seen to fire together, the smaller spike costs less, and may leave a share of its energy.
_COMPANION_COST = 4.0
_MISFIT_OF_COMPANION = 0.08
_TOGETHER_MS = 2.0
# The share of two cells' collisions that one template holds. Those by chance come at any lag, and the others near one.
_HELD_IF_BY_CHANCE = 0.25
_HELD_IF_DRIVEN = 0.5


class _Deletion(NamedTuple):
    """Its gains are for each spike."""

    cluster: int
    substitutes: list[int]  # the clusters that explain its spikes
    channels: list[int]  # their main ones, in order; two pieces of one cell have the same
    gain: float
    gain_if_together: float  # if those are known to fire together


class _Explanation(NamedTuple):
    """Of the tried spikes, by other templates."""

    costs: np.ndarray
    savings: np.ndarray  # if the spikes in each were known to fire together
    templates: np.ndarray  # of all the spikes that were found


def _noise_of_template(cluster: Cluster) -> float:
    """Its energy. What the spikes have beyond the noise lies in the shapes of spikes, which denoising keeps."""
    noise_variance = cluster.extent.whitening.variance
    slots, samples = cluster.feature_mean.shape
    channels = cluster.extent.support[cluster.channel]
    variances = noise_variance[channels[channels < len(noise_variance)]]
    beyond_noise = max(cluster.spread.scatter - variances[:slots].sum() * samples, 0)
    kept_share = denoised_share(len(variances), cluster.extent.window.length)
    return (beyond_noise + _KEPT_NOISE * kept_share * variances.sum() * cluster.extent.window.length) / cluster.count


def _tried_rows(cluster: Cluster) -> np.ndarray:
    return np.linspace(0, len(cluster.snippets) - 1, _TRIED_SPIKES).astype(int)


def _tried_spikes(cluster: Cluster, template: np.ndarray) -> np.ndarray:
    """(spikes, support, samples), as `template` lies. Outside the part that was kept, they have no noise."""
    rows = _tried_rows(cluster)
    deviations = np.zeros((_TRIED_SPIKES, *cluster.mean.shape), np.float32)
    deviations[:, *cluster.feature_region] = cluster.deviations(rows).reshape(-1, *cluster.feature_mean.shape)
    return template + cluster.anchored(deviations)


def _costs_by_own_template(spikes: np.ndarray, bank: PackedBank, rules: Rules, template: int) -> np.ndarray:
    waveform = bank.waveforms(template)[:, : rules.matched_stop].ravel()
    precision, prior_gain = bank.templates[["amplitude_precision", "prior_gain"]][template]
    flat = spikes[..., : rules.matched_stop].reshape(len(spikes), -1)
    explained = (flat @ waveform + precision) ** 2 / (waveform @ waveform + precision) - precision
    return (np.vecdot(flat, flat) - explained - prior_gain) / 2


def _matched(spikes: np.ndarray, channels: np.ndarray, bank: PackedBank, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """What is left of each, and the FINAL_SPIKEs. Their `sample` says in which of the spikes they were found."""
    count, _, length = spikes.shape
    period = (length + 2 * rules.before) // rules.hop * rules.hop + rules.hop
    samples = (count + 1) * period + rules.settle // rules.hop * rules.hop
    columns = period * np.arange(count)[:, None, None] + 2 * rules.before + np.arange(length)
    signal = np.zeros((len(bank.noise_variance), samples + LANES), np.float32)
    signal[channels[:, None], columns] = spikes

    # A template of several cells collides with itself.
    rules = rules._replace(residual_threshold=_TRIED_PEAK, refractory=1)
    matcher = Matcher(bank, rules, block_samples=samples)
    found = matcher.push(signal[:-1], samples=samples)  # without the spare channel
    found["sample"] = (found["sample"] // period).clip(0, count - 1)
    is_known = spikes != 0  # not so where a template was moved from
    return matcher.residual[channels[:, None], columns - matcher.origin] * is_known, found


def _explain(
    spikes: np.ndarray, channels: np.ndarray, bank: PackedBank, rules: Rules, *, by: np.ndarray
) -> _Explanation:
    """`by` marks the templates that may be used."""
    others = bank._replace(templates=bank.templates.copy())
    others.templates["prior_gain"][~by] = -np.inf
    left, found = _matched(spikes, channels, others, rules)

    used = bank.templates[found["template"]]
    priors = used["amplitude_precision"] * (found["amplitude"] - 1) ** 2 - used["prior_gain"]
    more_spikes = np.bincount(found["sample"], minlength=len(spikes)) - 1
    losses = (left[..., : rules.matched_stop] ** 2).sum(axis=(1, 2))
    losses = losses + np.bincount(found["sample"], priors, minlength=len(spikes))
    smallest = np.full(len(spikes), np.inf)
    np.minimum.at(smallest, found["sample"], found["energy"])
    savings = (rules.min_gain + _MISFIT_OF_COMPANION * smallest) / 2 - _COMPANION_COST
    return _Explanation(
        costs=(losses + rules.min_gain * more_spikes) / 2,
        savings=np.where(more_spikes > 0, savings, 0),
        templates=found["template"],
    )


def _try_deleting(
    cluster: Cluster, template: int, bank: PackedBank, rules: Rules, *, substitutes: np.ndarray
) -> tuple[np.ndarray, _Explanation]:
    """What each tried spike gains if the marked templates take it from its own, and how they explain it."""
    spikes = _tried_spikes(cluster, bank.waveforms(template))
    by_others = _explain(spikes, bank.support[template], bank, rules, by=substitutes)
    # A template fits the spikes that it was made from better than it would fit new ones, by twice its noise.
    by_own = _costs_by_own_template(spikes, bank, rules, template) + _noise_of_template(cluster)
    return UNIT_COST / cluster.count + by_own - by_others.costs, by_others


def _on_own_channels(bank: Bank, extent: Extent, rules: Rules) -> DriftingBank:
    """As if the array had no others, which would only add to the work."""
    variance = extent.whitening.variance
    channels = np.setdiff1d(bank.support, len(variance))
    return DriftingBank(replace(bank, support=np.searchsorted(channels, bank.support)), variance[channels], rules)


def is_needless(cluster: Cluster, others: Bank, rules: Rules, *, duration_s: float) -> bool:
    """Whether those templates, which do not drift, explain its spikes as well as its own would."""
    bank = Bank.join([others, to_bank([cluster], cluster.extent, duration_s=duration_s)])
    packed = _on_own_channels(bank, cluster.extent, rules).at_start
    gains, _ = _try_deleting(cluster, len(others), packed, rules, substitutes=np.arange(len(bank)) < len(others))
    return bool(np.median(gains) > 0)


def _is_needed_at_other_shifts(
    cluster: Cluster, template: int, at_keyframe: Callable[[int], PackedBank], rules: Rules, *, substitutes: np.ndarray
) -> bool:
    """Templates that meet at one shift of the tissue may part at others. So each spike is tried at its own."""
    if cluster.extent.keyframes_by_shift is None:
        return False
    keyframes = cluster.snippet_places[_tried_rows(cluster)].round().astype(int)
    gains = np.zeros(_TRIED_SPIKES)
    for keyframe in np.unique(keyframes):
        there, by_others = _try_deleting(cluster, template, at_keyframe(keyframe), rules, substitutes=substitutes)
        gains = np.where(keyframes == keyframe, there + by_others.savings, gains)
    return bool(np.median(gains) <= 0)


def _deletions_in_region(bank: Bank, clusters: list[Cluster], sample: Sample, members: np.ndarray) -> list[_Deletion]:
    """Of those clusters, from the smallest on, each at the keyframe where it has the most spikes."""
    channels = np.setdiff1d(bank.support[members], len(sample.layout))
    near = np.flatnonzero(np.isin(bank.support, channels).any(axis=1))
    at_places = _on_own_channels(bank.select(near), sample.extent, sample.rules).at
    at_keyframe = cache(lambda keyframe: at_places(np.full(len(near), keyframe)))

    counts, energies = np.array([(clusters[index].count, clusters[index].energy) for index in near]).T
    is_kept = np.ones(len(near), bool)
    deletions = []
    for index in sorted(members.tolist(), key=lambda index: clusters[index].energy):
        cluster = clusters[index]
        packed = at_keyframe(cluster.keyframe_counts.argmax())
        template = int(np.searchsorted(near, index))
        # Matching is greedy, so collisions at neighbouring lags would stand in for each other, and hide their parts.
        is_allowed = is_kept & ((energies < cluster.energy) | (counts > _BUSIER_FACTOR * cluster.count))
        gains, by_others = _try_deleting(cluster, template, packed, sample.rules, substitutes=is_allowed)
        gain_if_together = float(np.median(gains + by_others.savings))
        if gain_if_together > 0 and not _is_needed_at_other_shifts(
            cluster, template, at_keyframe, sample.rules, substitutes=is_allowed
        ):
            is_kept[template] = False
            substitutes = near[np.flatnonzero(np.bincount(by_others.templates) > _TRIED_SPIKES / 3)].tolist()
            main_channels = sorted(clusters[other].anchor.channel for other in substitutes)
            deletions.append(_Deletion(index, substitutes, main_channels, float(np.median(gains)), gain_if_together))
    return deletions


def _gain(deletion: _Deletion, deletions: list[_Deletion], clusters: list[Cluster], *, duration_s: float) -> float:
    """A large cell can look like the sum of two others. But those fire with neither it nor each other at other lags."""
    cluster = clusters[deletion.cluster]
    reach = cluster.extent.window.samples(_TOGETHER_MS)
    by_chance = sum(clusters[other.cluster].count for other in deletions if other.channels == deletion.channels)
    by_chance -= cluster.count
    driven = 0.0
    for first, second in itertools.combinations([deletion.cluster, *deletion.substitutes], 2):
        pairs = count_pairs(clusters[first].times, clusters[second].times, -reach, reach)
        expected = clusters[first].count * clusters[second].count * 2 * _TOGETHER_MS / 1000 / duration_s
        by_chance += min(pairs, expected)
        driven += max(pairs - expected, 0)
    if len(deletion.substitutes) == 1:  # its collisions with itself
        times = clusters[deletion.substitutes[0]].times
        driven += count_pairs(times, times, 1, reach)
    collisions = _HELD_IF_BY_CHANCE * by_chance + _HELD_IF_DRIVEN * driven
    return float(np.interp(collisions, [0, cluster.count], [deletion.gain, deletion.gain_if_together]))


def without_needless(clusters: list[Cluster], sample: Sample, job: Job) -> list[Cluster]:
    """The clusters whose deletion would lower the score."""
    if not clusters:
        return clusters
    bank = to_bank(clusters, sample.extent, duration_s=sample.duration_s)
    region_of = bank.support[:, 0] // _REGION_CHANNELS
    regions = [np.flatnonzero(region_of == region) for region in np.unique(region_of)]
    by_region = job.map(partial(_deletions_in_region, bank, clusters, sample), regions)
    deletions = [deletion for in_region in by_region for deletion in in_region]
    deleted: set[int] = set()
    for deletion in deletions:
        has_substitutes = deleted.isdisjoint(deletion.substitutes)
        if has_substitutes and _gain(deletion, deletions, clusters, duration_s=sample.duration_s) > 0:
            deleted.add(deletion.cluster)
    return [cluster for index, cluster in enumerate(clusters) if index not in deleted]
