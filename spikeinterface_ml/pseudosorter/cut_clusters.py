"""From the network's fine classes of cut waveforms to units. With no spike times, only their shapes can decide.

A cluster is an array of rows of the whitened features.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..units.learning.cluster import MIN_SPIKES
from ..units.learning.features import Variation
from .bimodality import MERGE_SIGNIFICANCE, Cut, best_cut, deepest_dip

# All tuned, on simulated electrodes.
_AMPLITUDE_PRECISION = 0.08**-2  # a unit's spikes vary in size by about 8%
_MIN_SPIKES_FOR_MEAN = 50  # with fewer, a collision or two would distort it, and the median is used
_MIN_SPIKES_TO_SPLIT = 3 * MIN_SPIKES
_ROUNDS = 4
_REASSIGNMENTS = 3
_PAIRS_TRIED_PER_CLUSTER = 3
_MAX_SPIKE_LOSS = 12.0  # for one spike, so that a few collisions cannot outweigh a unit
# Collisions gather in small, loose clusters. Spreads are over the typical one, and sizes over the mean.
_MAX_SPREAD = 1.6
_MAX_SPREAD_IF_LARGE = 3
_MIN_LARGE_SIZE = 0.3


class CutTemplates(NamedTuple):
    waveforms: np.ndarray
    shares: np.ndarray  # of the spikes


def _templates(features: np.ndarray, clusters: list[np.ndarray]) -> CutTemplates:
    waveforms = [
        np.median(features[rows], axis=0) if len(rows) < _MIN_SPIKES_FOR_MEAN else features[rows].mean(axis=0)
        for rows in clusters
    ]
    return CutTemplates(np.array(waveforms), shares=np.array([len(rows) / len(features) for rows in clusters]))


def _gains(features: np.ndarray, templates: CutTemplates) -> np.ndarray:
    """Twice each template's log-likelihood, up to a constant, when each may vary a little in size."""
    flat = templates.waveforms.reshape(len(templates.waveforms), -1).astype(float)
    dots = features.reshape(len(features), -1) @ flat.T + _AMPLITUDE_PRECISION
    return dots * np.abs(dots) / ((flat**2).sum(axis=1) + _AMPLITUDE_PRECISION) + 2 * np.log(templates.shares)


def nearest_template(features: np.ndarray, templates: CutTemplates) -> np.ndarray:
    return _gains(features, templates).argmax(axis=1)


def _reassigned(features: np.ndarray, clusters: list[np.ndarray], *, keep_count: bool) -> list[np.ndarray]:
    """Each spike goes to its nearest template. Small clusters are dropped, unless their number must stay."""
    for _ in range(_REASSIGNMENTS):
        labels = nearest_template(features, _templates(features, clusters))
        fresh = [np.flatnonzero(labels == label) for label in range(len(clusters))]
        if not keep_count:
            clusters = [rows for rows in fresh if len(rows) >= MIN_SPIKES] or clusters
        elif all(len(rows) for rows in fresh):
            clusters = fresh
    return clusters


def _best_cut(features: np.ndarray, rows: np.ndarray) -> Cut:
    mean = features[rows].mean(axis=0)
    return best_cut(Variation(features[rows] - mean, mean))


def _split_if_bimodal(features: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    if len(rows) < _MIN_SPIKES_TO_SPLIT:
        return [rows]
    cut = _best_cut(features, rows)
    halves = [rows[cut.sides], rows[~cut.sides]]
    return halves if cut.is_bimodal and min(map(len, halves)) >= MIN_SPIKES else [rows]


def _closest_unimodal_pair(flat: np.ndarray, clusters: list[np.ndarray]) -> tuple[int, int] | None:
    means = np.array([flat[rows].mean(axis=0) for rows in clusters])
    pairs = sorted(
        itertools.combinations(range(len(clusters)), 2),
        key=lambda pair: np.linalg.norm(means[pair[0]] - means[pair[1]]),
    )
    for first, second in pairs[: _PAIRS_TRIED_PER_CLUSTER * len(clusters)]:
        direction = means[second] - means[first]
        places = flat[np.r_[clusters[first], clusters[second]]] @ direction / max(np.linalg.norm(direction), 1e-9)
        if deepest_dip(places.astype(float)).significance < MERGE_SIGNIFICANCE:
            return first, second
    return None


def _merged(features: np.ndarray, clusters: list[np.ndarray]) -> list[np.ndarray]:
    flat = features.reshape(len(features), -1)
    while (pair := _closest_unimodal_pair(flat, clusters)) is not None:
        others = [rows for index, rows in enumerate(clusters) if index not in pair]
        clusters = [*others, np.concatenate([clusters[index] for index in pair])]
    return clusters


def _spread(features: np.ndarray, rows: np.ndarray) -> float:
    return float(np.median(((features[rows] - features[rows].mean(axis=0)) ** 2).sum(axis=(1, 2))))


def _without_loose(features: np.ndarray, clusters: list[np.ndarray]) -> list[np.ndarray]:
    spreads = [_spread(features, rows) for rows in clusters]
    typical = np.median(np.repeat(spreads, [len(rows) for rows in clusters]))
    tight = []
    for rows, spread in zip(clusters, spreads):
        is_large = len(rows) > _MIN_LARGE_SIZE * len(features) / len(clusters)
        if spread <= (_MAX_SPREAD_IF_LARGE if is_large else _MAX_SPREAD) * typical:
            tight.append(rows)
    return tight


def _by_modes(features: np.ndarray, clusters: list[np.ndarray]) -> list[np.ndarray]:
    """One cluster for each mode."""
    for round_index in range(_ROUNDS):
        if round_index > 0:  # the network's classes are already too fine
            clusters = [part for rows in clusters for part in _split_if_bimodal(features, rows)]
        clusters = _reassigned(features, _merged(features, clusters), keep_count=False)
        clusters = _reassigned(features, _without_loose(features, clusters), keep_count=False)
    return clusters


def _without_least_needed(features: np.ndarray, clusters: list[np.ndarray]) -> list[np.ndarray]:
    """Drop the cluster whose spikes the others fit best."""
    gains = np.sort(_gains(features, _templates(features, clusters)), axis=1)
    losses = (gains[:, -1] - gains[:, -2]).clip(max=_MAX_SPIKE_LOSS)
    dropped = int(np.argmin([losses[rows].sum() for rows in clusters]))
    return clusters[:dropped] + clusters[dropped + 1 :]


def _forced_halves(features: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    if len(rows) > 1:
        sides = _best_cut(features, rows).sides
        if sides.any() and not sides.all():
            return [rows[sides], rows[~sides]]
    return np.array_split(rows, 2)


def _split_score(features: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The fall in squared error, over the root of the count so that a large cluster does not win by size alone."""
    if not len(second):
        return -1
    count = len(first) + len(second)
    squared_distance = ((features[first].mean(axis=0) - features[second].mean(axis=0)) ** 2).sum()
    return len(first) * len(second) / count * squared_distance / count**0.5


def _with_best_split(features: np.ndarray, clusters: list[np.ndarray]) -> list[np.ndarray]:
    halves = [_forced_halves(features, rows) for rows in clusters]
    best = int(np.argmax([_split_score(features, first, second) for first, second in halves]))
    return clusters[:best] + halves[best] + clusters[best + 1 :]


def _to_count(features: np.ndarray, clusters: list[np.ndarray], count: int) -> CutTemplates:
    while len(clusters) > count:
        clusters = _reassigned(features, _without_least_needed(features, clusters), keep_count=True)
    while len(clusters) < count:
        clusters = _reassigned(features, _with_best_split(features, clusters), keep_count=True)
    return _templates(features, clusters)


def regroup(features: np.ndarray, labels: np.ndarray, *, count: int | None) -> CutTemplates:
    """Templates for the network's classes after merging and splitting; exactly `count` of them if it is given."""
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    modes = _by_modes(features, classes)
    if count is None:
        return _templates(features, modes)
    # Crowded units do not form separate modes. Then it is better to start from the classes themselves.
    from_modes = _to_count(features, modes, count)
    from_classes = _to_count(features, _reassigned(features, classes, keep_count=True), count)
    advantages = _gains(features, from_classes).max(axis=1) - _gains(features, from_modes).max(axis=1)
    return from_classes if advantages.clip(-_MAX_SPIKE_LOSS, _MAX_SPIKE_LOSS).sum() > 0 else from_modes
