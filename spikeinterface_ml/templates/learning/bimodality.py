"""Whether spikes form two modes, and along which direction."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numba import njit

from .quantiles import quantile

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


@njit(cache=True, nogil=True)
def _dip_in_bins(values: np.ndarray, centres: np.ndarray, width: float) -> tuple[float, float]:
    """Its significance and position, among bins of one width. The values are in order."""
    counts = np.empty(len(centres), np.int64)
    highest_before = np.empty(len(centres), np.int64)
    first = 0
    stop = 0
    for index, centre in enumerate(centres):
        while first < len(values) and values[first] < centre - width / 2:
            first += 1
        while stop < len(values) and values[stop] < centre + width / 2:
            stop += 1
        counts[index] = stop - first
        highest_before[index] = max(counts[index], highest_before[index - 1] if index else 0)

    best = 0.0
    tied = [0.0]
    highest_after = 0
    for index in range(len(centres) - 1, -1, -1):
        highest_after = max(highest_after, counts[index])
        mode = min(highest_before[index], highest_after)
        if counts[index] >= _MAX_DIP_SHARE * mode:
            continue
        significance = (mode - counts[index]) / np.sqrt(mode + counts[index] + 0.5)  # over its Poisson error
        if significance > best:
            best = significance
            tied.clear()
        if significance == best:
            tied.append(centres[index])
    return best, tied[(len(tied) - 1) // 2]


def deepest_dip(values: np.ndarray) -> Dip:
    """The bin whose count lies furthest below the lower of the highest counts on its two sides.

    The values are in units of the noise, so no mode is narrower than about 1. Bins of 1, 2, 4, ... are tried.
    """
    values = np.sort(values).astype(float)
    ignored = min(_IGNORED_EXTREMES, len(values) - 1)
    low = float(values[ignored])
    high = float(values[-1 - ignored])
    best = Dip(significance=0.0, position=0.0)
    width = 1.0
    while width < max(high - low, 2) / _MIN_BINS_IN_RANGE:
        step = max(width / _STEPS_PER_BIN, (high - low) / _MAX_STEPS)
        dip = Dip(*_dip_in_bins(values, np.arange(low - width, high + width, step), width))
        if dip.significance > best.significance:
            best = dip
        width *= 2
    return best


def _principal_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """As columns, the largest first."""
    width = rows.shape[1]
    wanted = (max(width - count, 0), width - 1)
    return scipy.linalg.eigh(rows.T @ rows, subset_by_index=wanted, check_finite=False)[1][:, ::-1].copy()


def principal_features(deviations: np.ndarray, mean: np.ndarray) -> Features:
    """Of (spikes, channels, samples) deviations from a mean."""
    spikes, channels, samples = deviations.shape
    if channels > 1:
        examples = deviations[:_TEMPORAL_SPIKES, :_TEMPORAL_CHANNELS].reshape(-1, samples)
        shapes = _principal_axes(np.concatenate([examples, _TEMPORAL_MEAN_WEIGHT * mean]), _TEMPORAL_RANK)
        deviations = deviations.reshape(-1, samples) @ shapes
    flat = deviations.reshape(spikes, -1)
    flat = flat - flat.mean(axis=0)
    norms = np.sqrt(np.vecdot(flat, flat)).clip(1e-6)
    shrinkage = (quantile(norms, _OUTLIER_QUANTILE) / norms[:, None]).clip(max=1)
    components = flat @ _principal_axes(flat * shrinkage, _COMPONENTS)
    return Features(components, robust=components * shrinkage)


@njit(cache=True, nogil=True)
def _two_means(features: np.ndarray, sides: np.ndarray, centres: np.ndarray) -> bool:
    """Improve the halves in place, and fill in their two centres. False if one of them runs empty."""
    spikes, width = features.shape
    for _ in range(_TWO_MEANS_ROUNDS):
        centres[:] = 0
        second_count = 0
        for spike in range(spikes):
            second_count += sides[spike]
            for column in range(width):
                centres[int(sides[spike]), column] += features[spike, column]
        if second_count in (0, spikes):
            return False
        for column in range(width):
            centres[0, column] /= spikes - second_count
            centres[1, column] /= second_count
        for spike in range(spikes):
            place = 0.0
            for column in range(width):
                middle = (centres[0, column] + centres[1, column]) / 2
                place += (features[spike, column] - middle) * (centres[1, column] - centres[0, column])
            sides[spike] = place > 0
    return True


def _two_means_directions(features: np.ndarray, sides: np.ndarray) -> list[np.ndarray]:
    """From those halves: the line between the two means, and the direction that best separates them."""
    centres = np.empty((2, features.shape[1]))
    if not _two_means(features, sides, centres):
        return []
    between = centres[1] - centres[0]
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
