"""Splitting clusters that hold more than one unit, or more than one template can fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..bank import DRIFT_RANK
from .cluster import CENTRAL_SHARE, CENTRAL_SHARE_SDS, MIN_SPIKES, Cluster
from .compact import compact, expand
from .features import Variation
from .lobes import fading
from .modes import Scale, changes_by_fatigue, fatigue
from .proposals import propose_splits
from .quantiles import central_range
from .score import Spikes, gain_of_two, held_out_distance
from .shapes import denoised_share
from .takeovers import sides_if_left_behind, sides_of_jump

# All tuned.
_MAX_DEPTH = 6  # of splits within splits in one round
_CHILD_SCALE_RANGE = (0, 2)

# Two units too close to form two modes still fire within each other's refractory period.
_MIN_MIXED_VIOLATIONS = 5
_MIN_MIXED_VIOLATION_RATIO = 0.2  # of those that chance gives

# One mode can be too long for one template, as when spikes shrink and widen within bursts.
_MIN_ELONGATED_SPIKES = 4 * MIN_SPIKES
_MIN_ELONGATED_ENERGY = 300.0
_MAX_AMPLITUDE_RANGE = 0.55  # of the central 90% of the spikes, as a share of the mean
_SHAPE_RANGE_SPIKES = 0.8
_MAX_SHAPE_RANGE = 13.0  # of that central share of the spikes, in units of the noise, ...
_MAX_SHAPE_RANGE_SHARE = 0.1  # ... or as a share of the mean if that is more


def _is_mixed(cluster: Cluster) -> bool:
    if not cluster.is_matched:
        return False
    observed, expected = cluster.violations
    return observed >= _MIN_MIXED_VIOLATIONS and observed > _MIN_MIXED_VIOLATION_RATIO * expected


def _halves_if_elongated(cluster: Cluster, variation: Variation) -> np.ndarray | None:
    if len(cluster.snippets) < _MIN_ELONGATED_SPIKES or cluster.energy <= _MIN_ELONGATED_ENERGY:
        return None
    main_change = variation.shape_features.components[:, 0]
    if central_range(main_change, _SHAPE_RANGE_SPIKES) > max(_MAX_SHAPE_RANGE, _MAX_SHAPE_RANGE_SHARE * variation.size):
        return main_change > main_change.mean()
    amplitudes = variation.in_amplitude
    if central_range(amplitudes, CENTRAL_SHARE) > _MAX_AMPLITUDE_RANGE * variation.size + CENTRAL_SHARE_SDS:
        return amplitudes > amplitudes.mean()
    return None


def _shape_difference(cluster: Cluster, variation: Variation, sides: np.ndarray) -> np.ndarray:
    """Between the means of the sides: its main shapes, less what another amplitude or time would explain."""
    mean = cluster.feature_mean
    shares = (sides / sides.sum() - ~sides / (~sides).sum()).astype(np.float32)
    difference = (shares @ variation.in_shape).reshape(mean.shape)
    spatial = np.linalg.eigh(difference @ difference.T).eigenvectors[:, -DRIFT_RANK:]
    difference = (spatial @ spatial.T @ difference).ravel()
    return difference - variation.in_size_and_time @ (difference @ variation.in_size_and_time)


def _gain_of_split(cluster: Cluster, variation: Variation, sides: np.ndarray) -> float:
    difference = _shape_difference(cluster, variation, sides)
    distance = float(np.linalg.norm(difference))
    direction = difference / max(distance, 1e-9)
    in_shape = variation.in_shape @ direction
    noise_energy = sum(variation.shape_energies[side].mean() / side.sum() for side in (sides, ~sides))
    noise_energy *= denoised_share(*cluster.feature_mean.shape)
    in_shape[sides] -= distance - held_out_distance(distance, noise_energy=noise_energy)
    places = np.column_stack([variation.in_amplitude, in_shape])
    twitches = cluster.twitches(cluster.drift_along(np.column_stack([variation.direction, direction])))

    def spikes_on(side: np.ndarray) -> Spikes:
        times = cluster.snippet_times[side]
        return Spikes(
            places[side],
            kept_times=times,
            times=np.sort(times),
            spike_count=len(times),
            are_disturbed=cluster.are_disturbed[side, None],
            twitches=twitches[side],
        )

    first, second = spikes_on(sides), spikes_on(~sides)
    half = difference.reshape(cluster.feature_mean.shape) / 2
    means = cluster.feature_mean + half, cluster.feature_mean - half
    scale = Scale.of(*means, rate_hz=cluster.extent.window.rate_hz, noise=cluster.noise_along(half))
    return gain_of_two(first, second, both_times=cluster.times, scale=scale)


def _rested_amplitudes(cluster: Cluster, variation: Variation) -> np.ndarray:
    """Less the part that the interval before each spike explains."""
    fatigues = fatigue(cluster.snippet_times, cluster.times, cluster.extent.window.rate_hz)
    return variation.in_amplitude - changes_by_fatigue(variation.in_amplitude, fatigues)


def _sides(cluster: Cluster) -> np.ndarray | None:
    """Which of the cluster's kept spikes go to one half; None if it should stay whole."""
    across_jump = sides_if_left_behind(cluster)
    if across_jump is not None:
        return across_jump
    variation = cluster.variation()
    amplitudes = _rested_amplitudes(cluster, variation)
    gain_of = partial(_gain_of_split, cluster, variation)
    for proposal in propose_splits(cluster, variation, amplitudes):
        if gain_of(proposal) > 0:
            return proposal
    # The others are on trial: they stay only if the score keeps them once they have been matched.
    if _is_mixed(cluster):
        ranks = np.argsort(np.argsort([variation.shape_features.robust[:, 0], amplitudes]))
        return max(ranks >= len(amplitudes) / 2, key=gain_of)
    return _halves_if_elongated(cluster, variation)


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
    mean *= fading(mean, parent.extent.window, earlier=scale * parent.mean)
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


def split(cluster: Cluster, depth: int = 0) -> list[Cluster]:
    """The cluster itself, or its parts."""
    if len(cluster.snippets) < 2 * MIN_SPIKES or depth == _MAX_DEPTH or cluster.is_hash:
        return [cluster]
    sides = _sides(cluster)
    if sides is None or min(sides.sum(), (~sides).sum()) < MIN_SPIKES:
        return [cluster]
    # Across a jump, the score cannot tell which mode goes on as which. The takeovers pair them.
    if (of_jump := sides_of_jump(cluster)) is not None:
        sides = of_jump
    return [part for side in (sides, ~sides) for part in split(_child(cluster, side), depth + 1)]
