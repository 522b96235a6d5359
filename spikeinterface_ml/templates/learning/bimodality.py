"""Whether spikes form two modes, and along which direction."""

from typing import NamedTuple

import numpy as np

# Tuned, in standard deviations. The gap between the two keeps a split from being undone by the next merge.
SPLIT_SIGNIFICANCE = 3.6
MERGE_SIGNIFICANCE = 3.0

# The dip test, tuned.
_IGNORED_EXTREMES = 3  # at each end
_MAX_DIP_SHARE = 0.85  # a dip must fall below this share of the lower mode, however many spikes there are
_MIN_BINS_IN_RANGE = 1.5
_STEPS_PER_BIN = 4
_MAX_STEPS = 400

# The features, tuned.
_TEMPORAL_RANK = 7
_TEMPORAL_SPIKES = 150  # the shapes in time are learnt from this many spikes, ...
_TEMPORAL_CHANNELS = 4  # ... on this many channels, ...
_TEMPORAL_MEAN_WEIGHT = 3  # ... and from the mean, with this weight
_COMPONENTS = 6
_OUTLIER_QUANTILE = 0.9

# The directions, tuned.
_STARTING_COMPONENTS = 3
_TWO_MEANS_ROUNDS = 8
_SCATTER_RIDGE = 0.1


class Dip(NamedTuple):
    significance: float  # in standard deviations
    position: float


class Cut(NamedTuple):
    is_bimodal: bool
    sides: np.ndarray  # if not bimodal, the halves along the likeliest direction


class Features(NamedTuple):
    components: np.ndarray
    robust: np.ndarray  # the same with outliers, such as missed collisions, pulled in


def deepest_dip(values: np.ndarray) -> Dip:
    """The bin whose count lies furthest below the lower of the highest counts on its two sides.

    The values are in units of the noise, so no mode is narrower than about 1. Bins of 1, 2, 4, ... are tried.
    """
    values = np.sort(values)
    ignored = min(_IGNORED_EXTREMES, len(values) - 1)
    low = values[ignored]
    high = values[-1 - ignored]
    best = Dip(significance=0.0, position=0.0)
    width = 1.0
    while width < max(high - low, 2) / _MIN_BINS_IN_RANGE:
        step = max(width / _STEPS_PER_BIN, (high - low) / _MAX_STEPS)
        centres = np.arange(low - width, high + width, step)
        counts = np.searchsorted(values, centres + width / 2) - np.searchsorted(values, centres - width / 2)
        modes = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        poisson_sd = np.sqrt(modes + counts + 0.5)
        significances = (modes - counts) / poisson_sd * (counts < _MAX_DIP_SHARE * modes)
        if significances.max() > best.significance:
            tied = centres[significances == significances.max()]
            best = Dip(significance=float(significances.max()), position=float(tied[len(tied) // 2]))
        width *= 2
    return best


def _principal_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """As columns, the largest first."""
    return np.linalg.eigh(rows.T @ rows).eigenvectors[:, : -count - 1 : -1]


def principal_features(deviations: np.ndarray, mean: np.ndarray) -> Features:
    """Of (spikes, channels, samples) deviations from a mean."""
    spikes, channels, samples = deviations.shape
    if channels > 1:
        examples = deviations[:_TEMPORAL_SPIKES, :_TEMPORAL_CHANNELS].reshape(-1, samples)
        shapes = _principal_axes(np.concatenate([examples, _TEMPORAL_MEAN_WEIGHT * mean]), _TEMPORAL_RANK)
        deviations = deviations @ shapes
    flat = deviations.reshape(spikes, -1)
    flat = flat - flat.mean(axis=0)
    norms = np.linalg.norm(flat, axis=1, keepdims=True).clip(1e-6)
    shrinkage = (np.quantile(norms, _OUTLIER_QUANTILE) / norms).clip(max=1).astype(np.float32)
    components = flat @ _principal_axes(flat * shrinkage, _COMPONENTS)
    return Features(components, robust=components * shrinkage)


def _two_means_directions(features: np.ndarray, sides: np.ndarray) -> list[np.ndarray]:
    """From those halves: the line between the two means, and the direction that best separates them."""
    for _ in range(_TWO_MEANS_ROUNDS):
        if sides.all() or not sides.any():
            return []
        members = np.stack([~sides, sides]).astype(np.float32)
        centres = members @ features / members.sum(axis=1, keepdims=True)
        between = centres[1] - centres[0]
        sides = (features - centres.mean(axis=0)) @ between > 0
    within = features - centres[sides.astype(int)]
    scatter = within.T @ within / len(within) + _SCATTER_RIDGE * np.eye(features.shape[1])
    directions = [between, np.linalg.solve(scatter, between)]
    return [direction / max(np.linalg.norm(direction), 1e-9) for direction in directions]


def best_cut(deviations: np.ndarray, mean: np.ndarray) -> Cut:
    """Project (spikes, channels, samples) deviations on several directions, and cut at the clearest dip."""
    features = principal_features(deviations, mean)
    projections = []
    for component in features.robust.T[:_STARTING_COMPONENTS]:
        for direction in _two_means_directions(features.robust, sides=component > 0):
            projections.append(features.components @ direction)
    amplitudes = deviations.reshape(len(deviations), -1) @ mean.ravel() / max(np.linalg.norm(mean), 1e-9)
    projections.append(amplitudes)

    dips = [deepest_dip(projection) for projection in projections]
    best = int(np.argmax([dip.significance for dip in dips]))
    if dips[best].significance > SPLIT_SIGNIFICANCE:
        return Cut(is_bimodal=True, sides=projections[best] > dips[best].position)
    return Cut(is_bimodal=False, sides=projections[0] > np.mean(projections[0]))
