"""Splitting clusters that hold more than one unit, or more than one template can fit."""

from dataclasses import replace

import numpy as np

from .bimodality import best_cut
from .close_cells import find_close_cells
from .cluster import CENTRAL_SHARE, CENTRAL_SHARE_SDS, MIN_SPIKES, Cluster
from .compact import compact, expand
from .features import Variation
from .hidden_cells import find_hidden_cell, find_large_cell
from .jumps import find_change_at_jump
from .minority import find_minority
from .quantiles import central_range

# All tuned.
MIN_SPIKES_TO_SPLIT = 3 * MIN_SPIKES
_MAX_DEPTH = 6  # of splits within splits in one round
_CHILD_SCALE_RANGE = (0, 2)

# Two units too close to form two modes still fire within each other's refractory period.
_MIN_MIXED_ENERGY = 40.0  # smaller clusters have violations because they collect noise
_MIN_MIXED_VIOLATIONS = 5
_MIN_MIXED_VIOLATION_RATIO = 0.2  # of those that chance gives

# One mode can be too long for one template, as when spikes shrink and widen within bursts.
_MIN_ELONGATED_SPIKES = 6 * MIN_SPIKES
_MIN_ELONGATED_ENERGY = 300.0
_MAX_AMPLITUDE_RANGE = 0.55  # of the central 90% of the spikes, as a share of the mean
_SHAPE_RANGE_SPIKES = 0.8
_MAX_SHAPE_RANGE = 13.0  # of that central share of the spikes, in units of the noise, ...
_MAX_SHAPE_RANGE_SHARE = 0.25  # ... or as a share of the mean if that is more


def _is_mixed(cluster: Cluster) -> bool:
    if not cluster.is_matched or cluster.energy <= _MIN_MIXED_ENERGY:
        return False
    observed, expected = cluster.violations
    return observed >= _MIN_MIXED_VIOLATIONS and observed > _MIN_MIXED_VIOLATION_RATIO * expected


def _halves_if_elongated(cluster: Cluster, variation: Variation) -> np.ndarray | None:
    if len(cluster.snippets) < _MIN_ELONGATED_SPIKES or cluster.energy <= _MIN_ELONGATED_ENERGY:
        return None
    amplitudes = variation.in_amplitude
    if central_range(amplitudes, CENTRAL_SHARE) > _MAX_AMPLITUDE_RANGE * variation.size + CENTRAL_SHARE_SDS:
        return amplitudes > amplitudes.mean()
    main_change = variation.shape_components[:, 0]
    if central_range(main_change, _SHAPE_RANGE_SPIKES) > max(_MAX_SHAPE_RANGE, _MAX_SHAPE_RANGE_SHARE * variation.size):
        return main_change > main_change.mean()
    return None


def _sides(cluster: Cluster) -> np.ndarray | None:
    """Which of the cluster's kept spikes go to one half; None if it should stay whole."""
    variation = cluster.variation()
    cut = best_cut(variation)
    if cut.is_bimodal or _is_mixed(cluster):
        return cut.sides
    may_hide_a_cell = cluster.was_subtracted
    sides = find_change_at_jump(cluster)
    # Unmodelled drift would pass for a second mode.
    if sides is None and may_hide_a_cell and cluster.extent.drift_model is not None:
        sides = find_minority(variation)
        if sides is None:
            sides = find_close_cells(variation.shape_components[:, 0], cluster.snippet_times)
    if sides is None:
        sides = _halves_if_elongated(cluster, variation)
    if sides is None and may_hide_a_cell:
        return find_hidden_cell(cluster, variation)
    return sides


def _with_own_keyframes(child: Cluster, parent: Cluster, scale: float) -> Cluster:
    """A child may fire in other parts of the recording than its parent, and drift in another way."""
    is_at_keyframe = child.snippet_places.round() == np.arange(child.extent.keyframes)[:, None]
    counts = is_at_keyframe.sum(axis=1)
    means = scale * (parent.mean + parent.drift @ parent.basis)
    sums = np.tensordot(is_at_keyframe.astype(np.float32), expand(child.snippets), 1)
    means[:, *child.feature_region] = child.mean[child.feature_region] + sums / counts.clip(1)[:, None, None]
    shares = counts / counts.sum()
    mean = np.tensordot(shares, means, 1).astype(np.float32)
    return replace(child, mean=mean, keyframe_offsets=compact(means - mean), keyframe_counts=child.count * shares)


def _child(parent: Cluster, is_member: np.ndarray) -> Cluster:
    snippets = expand(parent.snippets[is_member])
    offset = snippets.mean(axis=0)
    parent_features = parent.mean[parent.feature_region]
    # Outside the features, the child is taken to be the parent at the child's size.
    scale = 1 + (offset * parent_features).sum() / max((parent_features**2).sum(), 1e-9)
    scale = float(np.clip(scale, *_CHILD_SCALE_RANGE))
    mean = parent.mean * scale
    mean[parent.feature_region] = parent_features + offset
    child = replace(
        parent,
        mean=mean,
        keyframe_counts=parent.keyframe_counts * is_member.mean(),
        snippets=compact(snippets - offset),
        snippet_times=parent.snippet_times[is_member],
        times=np.sort(parent.snippet_times[is_member]),
        typical_residual=None,
    )
    return child if parent.extent.drift_model is None else _with_own_keyframes(child, parent, scale)


def halves(cluster: Cluster, is_in_first: np.ndarray) -> tuple[Cluster, Cluster]:
    return _child(cluster, is_in_first), _child(cluster, ~is_in_first)


def split(cluster: Cluster, depth: int = 0) -> list[Cluster]:
    """The cluster itself, or its parts."""
    is_large = find_large_cell(cluster) if depth == 0 and not cluster.was_subtracted else None
    if is_large is not None:
        return [_child(cluster, is_large), *split(_child(cluster, ~is_large), depth + 1)]
    if len(cluster.snippets) < MIN_SPIKES_TO_SPLIT or depth == _MAX_DEPTH:
        return [cluster]
    sides = _sides(cluster)
    if sides is None or min(sides.sum(), (~sides).sum()) < MIN_SPIKES:
        return [cluster]
    children = halves(cluster, sides)
    return [part for child in children for part in split(child, depth + 1)]
