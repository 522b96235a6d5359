"""Which clusters are neurons, and which belong to the same one."""

from dataclasses import replace

import numpy as np

from ..core.simd import LANES
from ..core.spike_trains import count_pairs, nearest_offsets
from ..signal.interpolation import delayed
from .bank import BACKGROUND, Rules, Window
from .cluster import Cluster, close_pairs, to_bank
from .matcher import Matcher, prepare
from .merge import Comparison, are_one, compare, neighbouring_pairs

_SAME_CELL_SIMILARITY, _REFRACTORY_EVIDENCE = 0.7, 9.0
_FEW_SPIKES, _BURST_MS = 40, 40.0


def _shadowing(clusters: list[Cluster]) -> dict[int, tuple[int, float, float]]:
    """Clusters that mostly fire at a fixed lag from a larger one on their channels: they are part of its spike.

    For each: that cluster, the lag, and the share of its own spikes at that lag.
    """
    found: dict[int, tuple[int, float, float]] = {}
    for pair in neighbouring_pairs(clusters, 0.02):
        small, large = sorted(pair, key=lambda index: clusters[index].energy)
        window = clusters[small].frame.window
        lags = -nearest_offsets(clusters[small].times, clusters[large].times)
        close = lags[np.abs(lags) < window.samples(4)]
        if len(close) > 0.4 * len(lags):
            lag = float(np.median(close))
            share = (np.abs(close - lag) < window.samples(0.4)).sum() / len(lags)
            if share > found.get(small, (0, 0.0, 0.4))[2]:
                found[small] = large, lag, share
    return found


def find_shadows(clusters: list[Cluster]) -> np.ndarray:
    return np.isin(np.arange(len(clusters)), list(_shadowing(clusters)))


def absorb_shadows(clusters: list[Cluster]) -> list[Cluster]:
    """Give each shadow back to its spike. Otherwise the hole that it leaves in that template would make it again."""
    clusters = list(clusters)
    # One beyond the template's end stays, so that it is subtracted.
    shadows = {
        small: found
        for small, found in _shadowing(clusters).items()
        if abs(found[1]) < clusters[small].frame.window.samples(1.5)
    }
    for small, (large, lag, share) in shadows.items():
        shadow, owner = clusters[small], clusters[large]
        if shadow.typical_gain > 0:  # it was subtracted
            part = owner.frame.move(delayed(shadow.denoised, lag), shadow.channel, owner.channel)
            clusters[large] = replace(
                owner, mean=owner.mean + np.float32(min(share * shadow.count / owner.count, 1)) * part
            )
    return [cluster for index, cluster in enumerate(clusters) if index not in shadows]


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


def find_strays(clusters: list[Cluster]) -> np.ndarray:
    """Small clusters of a much busier one's spikes that an unknown neighbour, or noise, has disturbed."""
    strays = np.array([c.count < _FEW_SPIKES and (c.roughness or 0) > 0.1 * c.energy + 30 for c in clusters], bool)
    for busy, rare in neighbouring_pairs(clusters, 0.7):
        if clusters[rare].count < min(_FEW_SPIKES, clusters[busy].count / 8):
            comparison = compare(clusters[busy], clusters[rare])
            strays[rare] |= comparison.distance**2 < 0.45 * clusters[rare].energy
    return strays


def _is_neuron(cluster: Cluster, min_snr: float) -> bool:
    close, expected = cluster.violations
    multi_unit = close >= 10 and close > 0.6 * expected
    return min(cluster.energy, cluster.typical_gain + 5) >= min_snr**2 and not multi_unit


def _is_piece(cluster: Cluster, of: np.ndarray) -> bool:
    """Whether many of its spikes crowd around those of a larger unit, as the parts of a changing waveform do."""
    per_ms = cluster.frame.window.rate_hz / 1000
    close, wide = (count_pairs(of, cluster.times, -reach_ms * per_ms, reach_ms * per_ms) for reach_ms in (3, 30))
    return close > 0.2 * len(cluster.times) and close > 2 * (wide - close) / 9


def _are_one_cell(larger: np.ndarray, smaller: np.ndarray, similarity: float, window: Window) -> bool:
    """Two cells would sometimes fire close together. Longer silences count only between very similar shapes."""
    periods_ms = (2.0, 5.0, 10.0, 20.0) if similarity > 0.9 else (2.0, 5.0)
    counts = [close_pairs(larger, smaller, window, (0.8, period), (2 * period, 10 * period)) for period in periods_ms]
    if any(expected >= _REFRACTORY_EVIDENCE and close <= 0.1 * expected for close, expected in counts):
        return True
    # Late spikes of a burst: they hardly ever start one, or follow the larger spikes far more than they lead them.
    both, reach = np.sort(np.r_[larger, smaller]), _BURST_MS * window.rate_hz / 1000
    starts = [(np.diff(both, prepend=-np.inf)[np.searchsorted(both, own)] > reach).mean() for own in (larger, smaller)]
    follows, leads = count_pairs(larger, smaller, 1, reach), count_pairs(smaller, larger, 1, reach)
    comes_late = starts[1] < 0.03 or (starts[1] < 0.3 and follows > 2 * leads)
    return bool(starts[0] > 0.25 and comes_late and follows > max(0.8 * len(smaller), 15))


def _group(neurons: list[Cluster]) -> np.ndarray:
    """Labels for clusters in order of falling size. A cell whose spikes change within bursts has several."""
    labels, related = np.full(len(neurons), BACKGROUND), [list[tuple[int, Comparison]]() for _ in neurons]
    for pair in neighbouring_pairs(neurons, 0.8):
        larger, smaller = sorted(pair)
        related[smaller].append((larger, compare(neurons[larger], neurons[smaller])))

    def times_of(label: int) -> np.ndarray:
        return np.sort(np.concatenate([neurons[member].times for member in np.flatnonzero(labels == label)]))

    for index, cluster in enumerate(neurons):
        nearby = sorted(
            (pair for pair in related[index] if labels[pair[0]] != BACKGROUND), key=lambda pair: -pair[1].similarity
        )
        labels[index] = BACKGROUND if any(_is_piece(cluster, times_of(labels[other])) for other, _ in nearby) else index
        for other, comparison in nearby if labels[index] == index else []:
            if comparison.similarity > 0.8 and are_one(neurons[other], cluster, comparison):
                labels[index] = labels[other]
                break
    # The evidence grows as a unit's clusters are joined.
    joined = True
    while joined:
        joined = False
        for index, pairs in enumerate(related):
            for other, comparison in pairs:
                larger, smaller = sorted(labels[[index, other]])
                if larger in (BACKGROUND, smaller) or comparison.similarity <= _SAME_CELL_SIMILARITY:
                    continue
                if _are_one_cell(times_of(larger), times_of(smaller), comparison.similarity, neurons[0].frame.window):
                    labels[labels == smaller], joined = larger, True
    return labels


def assign_units(clusters: list[Cluster], excluded: np.ndarray, min_snr: float) -> np.ndarray:
    """Each cluster's unit, numbered by channel and then by size; BACKGROUND for noise and multi-unit activity."""
    chosen = [index for index, cluster in enumerate(clusters) if not excluded[index] and _is_neuron(cluster, min_snr)]
    chosen.sort(key=lambda index: -clusters[index].energy)
    labels, units = _group([clusters[index] for index in chosen]), np.full(len(clusters), BACKGROUND)
    leaders = sorted(set(labels.tolist()) - {BACKGROUND}, key=lambda label: (clusters[chosen[label]].anchor[0], label))
    for unit, label in enumerate(leaders):
        units[np.array(chosen)[labels == label]] = unit
    return units
