"""Finding a cluster that passes from one cell to another where the tissue jumps.

Its template may change freely between keyframes that are far apart, so it fits both cells and shows no second mode.
"""

from typing import NamedTuple

import numpy as np

from .cluster import MIN_SPIKES, Cluster
from .compact import expand
from .compare import compare_as_matched

# All chosen. The similarity lies between those of one cell and of two in simulated jumps.
MIN_JUMP_UM = 10.0
MIN_JUMP_SIMILARITY = 0.75  # of one cell's two sides, which mostly have over 0.85
_MIN_KEYFRAME_SHARE = 0.03  # of the cluster's spikes: a few fall within the jump itself
_DECAY_UM = 8.0  # keyframes count for less the further they are from the jump
_MAX_NOISE_SHARE = 0.2  # of a side's energy; a noisier mean would differ by chance


class _Side(NamedTuple):
    waveform: np.ndarray  # moved to the middle of the jump
    is_clear: bool


def _side(cluster: Cluster, *, middle_um: float, is_beyond: bool) -> _Side:
    drift_model = cluster.extent.drift_model
    assert drift_model is not None
    shifts_um = drift_model.keyframes.values
    counts = cluster.keyframe_counts * ((shifts_um > middle_um) == is_beyond)
    weights = counts * np.exp(-np.abs(shifts_um - middle_um) / _DECAY_UM)
    weights /= weights.sum()
    mean = cluster.mean + np.tensordot(weights, expand(cluster.keyframe_offsets), 1)

    features = mean[cluster.feature_region]
    noise_energy = features.size * (weights**2 / counts.clip(1e-9)).sum()
    moved = drift_model.kriging.moved(mean, cluster.channel, np.array([middle_um - weights @ shifts_um]))[0]
    return _Side(
        waveform=moved[: cluster.extent.feature_channels].astype(np.float32),
        is_clear=counts.sum() >= MIN_SPIKES and noise_energy < _MAX_NOISE_SHARE * (features**2).sum(),
    )


class Jump(NamedTuple):
    """The widest gap in the shifts at which a cluster fires."""

    middle_um: float
    is_beyond: np.ndarray  # for each kept spike


def find_jump(cluster: Cluster) -> Jump | None:
    keyframes = cluster.extent.keyframes_by_shift
    if keyframes is None:
        return None
    visited_um = keyframes.values[cluster.keyframe_counts >= _MIN_KEYFRAME_SHARE * cluster.count]
    gaps_um = np.diff(visited_um)
    if gaps_um.max(initial=0) < MIN_JUMP_UM:
        return None
    middle_um = visited_um[gaps_um.argmax()] + gaps_um.max() / 2
    return Jump(middle_um, is_beyond=keyframes.values[cluster.snippet_places.round().astype(int)] > middle_um)


def find_change_at_jump(cluster: Cluster) -> np.ndarray | None:
    """Which kept spikes lie beyond the cluster's jump, if the motion does not explain their waveform."""
    jump = find_jump(cluster)
    if jump is None:
        return None
    first = _side(cluster, middle_um=jump.middle_um, is_beyond=False)
    second = _side(cluster, middle_um=jump.middle_um, is_beyond=True)
    if not (first.is_clear and second.is_clear):
        return None
    if compare_as_matched(first.waveform, second.waveform, cluster.extent.window).similarity > MIN_JUMP_SIMILARITY:
        return None
    return jump.is_beyond
