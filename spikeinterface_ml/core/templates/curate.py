"""Which clusters are neurons, and which belong to the same one."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..simd import LANES
from ..spike_trains import count_pairs, nearest_offsets
from .bank import BACKGROUND, Rules
from .cluster import Cluster, close_pairs, to_bank
from .matcher import Matcher, prepare
from .merge import compare, neighbouring_pairs

_BURST_MS = 30.0


def find_shadows(clusters: list[Cluster]) -> np.ndarray:
    """Clusters that mostly fire at a fixed lag from a larger one on their channels: they are part of its spike."""
    shadows = np.zeros(len(clusters), bool)
    for pair in neighbouring_pairs(clusters, 0.02):
        small, large = sorted(pair, key=lambda index: clusters[index].energy)
        window = clusters[small].frame.window
        lags = nearest_offsets(clusters[small].times, clusters[large].times)
        close = lags[np.abs(lags) < window.samples(3)]
        if len(close) > 0.4 * len(lags):
            shadows[small] |= (np.abs(close - np.median(close)) < window.samples(0.4)).sum() > 0.4 * len(lags)
    return shadows


def find_overlaps(clusters: list[Cluster], variance: np.ndarray, rules: Rules) -> np.ndarray:
    """Clusters whose template is the sum of the spikes of two much busier ones."""
    overlaps = np.zeros(len(clusters), bool)
    if not clusters:
        return overlaps
    frame, counts = clusters[0].frame, np.array([cluster.count for cluster in clusters])
    rules = rules._replace(adapt_interval=0.0, residual_threshold=2.0, pair_trials=20)
    bank = to_bank(clusters, np.zeros(len(clusters)), frame, 1.0)
    packed, length = prepare(bank, variance, rules, slice(0, 1)), frame.window.length
    packed.roughness[:] = 0
    samples = (2 * length + rules.settle) // rules.hop * rules.hop + rules.hop
    for index in np.flatnonzero(counts < counts.max() / 4):
        packed.bias[:] = np.where(counts > 4 * counts[index], 0, -np.inf)
        signal = np.zeros((len(variance) + 1, samples + LANES), np.float32)
        signal[bank.support[index], rules.hop : rules.hop + length] = packed.waveforms[index]
        matcher = Matcher(packed._replace(variance=packed.variance / 4), rules, 0, samples)
        if len(matcher.push(signal[:-1], samples)) >= 2:
            start = rules.hop - matcher.origin
            left = matcher.work.residual[bank.support[index], start + rules.matched_start : start + rules.matched_stop]
            overlaps[index] = (left**2).sum() < 0.08 * clusters[index].energy + 60 / counts[index] + 5
    return overlaps


def _is_neuron(cluster: Cluster, min_snr: float) -> bool:
    close, expected = cluster.violations
    multi_unit = close >= 10 and close > 0.6 * expected
    return min(cluster.energy, cluster.typical_gain + 5) >= min_snr**2 and not multi_unit


def _one_neuron(first: Cluster, second: Cluster) -> bool:
    """Similar shapes, with timing that only one cell would show."""
    window, comparison = first.frame.window, compare(first, second)
    close, expected = close_pairs(first.times, second.times - comparison.shift, window)
    if comparison.similarity < 0.6 or close > 0.1 * expected + 0.5:
        return False
    if comparison.similarity > 0.85 and expected >= 12:
        return True
    # Later spikes of a burst: smaller, and nearly always soon after a larger one or after each other.
    large, small = sorted((first, second), key=lambda cluster: -cluster.energy)
    reach, both = window.samples(_BURST_MS), np.sort(np.r_[large.times, small.times])
    follows = np.searchsorted(both, small.times - 1) > np.searchsorted(both, small.times - reach)
    after, before = count_pairs(large.times, small.times, 1, reach), count_pairs(small.times, large.times, 1, reach)
    return bool(follows.mean() > 0.75 and after > 0.5 * len(small.times) and after > 3 * before)


def assign_units(clusters: list[Cluster], excluded: np.ndarray, min_snr: float) -> np.ndarray:
    """Each cluster's unit, numbered by channel and then by size; BACKGROUND for noise and multi-unit activity."""
    chosen = [index for index, cluster in enumerate(clusters) if not excluded[index] and _is_neuron(cluster, min_snr)]
    chosen.sort(key=lambda index: (clusters[index].anchor[0], -clusters[index].energy))
    neurons, links = [clusters[index] for index in chosen], np.zeros((len(chosen), len(chosen)), bool)
    for a, b in neighbouring_pairs(neurons, 0.8):
        links[a, b] = _one_neuron(neurons[a], neurons[b])
    units = np.full(len(clusters), BACKGROUND)
    if chosen:
        units[chosen] = connected_components(links, directed=False)[1]
    return units
