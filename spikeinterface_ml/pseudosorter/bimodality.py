"""Whether cut waveforms, which have no times for the score to use, form two modes, and along which direction."""

from typing import NamedTuple

import numpy as np

from ..units.learning.arithmetic import add_scaled, dot, norm
from ..units.learning.compiler import inner_kernel, kernel
from ..units.learning.features import Features, Variation

# Tuned, in standard deviations. The gap between the two keeps a split from being undone by the next merge.
SPLIT_SIGNIFICANCE = 3.6
MERGE_SIGNIFICANCE = 3.0

# The dip test, tuned.
_IGNORED_EXTREMES = 3  # at each end
_MAX_DIP_SHARE = 0.85  # a dip must fall below this share of the lower mode, however many spikes there are
_MIN_BINS_IN_RANGE = 1.5
_STEPS_PER_BIN = 4
_MAX_STEPS = 400

# The directions, tuned.
_STARTING_COMPONENTS = 3
_TWO_MEANS_ROUNDS = 8
_SCATTER_RIDGE = 0.1


class Dip(NamedTuple):
    significance: float  # in standard deviations
    position: float


@inner_kernel
def _places_on(rows: np.ndarray, direction: np.ndarray, scale: float) -> np.ndarray:
    """Each row's dot product with the direction, times `scale`."""
    places = np.empty(len(rows))
    for index in range(len(rows)):
        places[index] = scale * dot(rows[index], direction)
    return places


@inner_kernel
def _inverse_scatter(rows: np.ndarray, ridge: float) -> np.ndarray:
    """Of rows whose mean is 0. `ridge` is added to each variance."""
    width = rows.shape[1]
    scatter = np.zeros((width, width))
    for row in rows:
        for index in range(width):
            add_scaled(scatter[index], row, row[index] / len(rows))
    for index in range(width):
        scatter[index, index] += ridge
    return np.ascontiguousarray(np.linalg.inv(scatter))


class Cut(NamedTuple):
    is_bimodal: bool
    sides: np.ndarray  # if not bimodal, the halves along the likeliest direction


@inner_kernel
def _dip_in_bins(values: np.ndarray, centres: np.ndarray, width: float) -> Dip:
    """Among bins of one width. The values are in order."""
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
    return Dip(significance=best, position=tied[(len(tied) - 1) // 2])


@kernel
def deepest_dip(values: np.ndarray) -> Dip:
    """The bin whose count lies furthest below the lower of the highest counts on its two sides.

    The values are in units of the noise, so no mode is narrower than about 1. Bins of 1, 2, 4, ... are tried.
    """
    values = np.sort(values)
    ignored = min(_IGNORED_EXTREMES, len(values) - 1)
    low = float(values[ignored])
    high = float(values[-1 - ignored])
    best = Dip(significance=0.0, position=0.0)
    width = 1.0
    while width < max(high - low, 2) / _MIN_BINS_IN_RANGE:
        step = max(width / _STEPS_PER_BIN, (high - low) / _MAX_STEPS)
        dip = _dip_in_bins(values, np.arange(low - width, high + width, step), width)
        if dip.significance > best.significance:
            best = dip
        width *= 2
    return best


@inner_kernel
def _two_means(features: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Improve the halves in place. Returns their two centres, or none if one of them runs empty."""
    centres = np.zeros((2, features.shape[1]))
    for _ in range(_TWO_MEANS_ROUNDS):
        second_count = np.count_nonzero(sides)
        if second_count in (0, len(sides)):
            return centres[:0]
        centres = np.zeros_like(centres)
        for spike, side in enumerate(sides):
            add_scaled(centres[int(side)], features[spike], 1 / (second_count if side else len(sides) - second_count))
        between = centres[1] - centres[0]
        middle = dot(centres[0] + centres[1], between) / 2
        for spike in range(len(sides)):
            sides[spike] = dot(features[spike], between) > middle
    return centres


@inner_kernel
def _projections(features: Features) -> list[np.ndarray]:
    """From several starting halves: on the line between the two means, and on the direction that best parts them."""
    projections = []
    for component in range(min(_STARTING_COMPONENTS, features.robust.shape[1])):
        sides = features.robust[:, component] > 0
        centres = _two_means(features.robust, sides)
        if not len(centres):
            continue
        within = features.robust.copy()
        for spike, side in enumerate(sides):
            add_scaled(within[spike], centres[int(side)], -1.0)
        between = centres[1] - centres[0]
        for direction in (between, _places_on(_inverse_scatter(within, _SCATTER_RIDGE), between, 1.0)):
            projections.append(_places_on(features.components, direction, 1 / norm(direction)))
    return projections


@kernel
def _clearest_cut(features: Features, amplitudes: np.ndarray) -> Cut:
    projections = _projections(features)
    projections.append(amplitudes)
    cut = Cut(is_bimodal=False, sides=projections[0] > np.mean(projections[0]))
    highest = SPLIT_SIGNIFICANCE
    for projection in projections:
        dip = deepest_dip(projection)
        if dip.significance > highest:
            highest = dip.significance
            cut = Cut(is_bimodal=True, sides=projection > dip.position)
    return cut


def best_cut(variation: Variation) -> Cut:
    """Project the spikes on several directions, and cut at the clearest dip."""
    return _clearest_cut(variation.features(), variation.in_amplitude)
