"""Finding a slow cell among a busy neighbour's spikes.

Two means tend to cut a cluster into equal halves, along its amplitudes. A mixture with unequal shares, started from
each tail of the shapes, finds a mode that has a tenth of the spikes or fewer. scikit-learn's takes twenty times as
long, and would add about a twelfth to a whole fit.
"""

import math
from typing import NamedTuple

import numpy as np

from .arithmetic import (
    add_scaled,
    dot,
    inverse_scatter,
    mean_of,
    norm,
    places_on,
    squared_norms,
)
from .bimodality import SPLIT_SIGNIFICANCE, deepest_dip
from .cluster import MIN_SPIKES
from .compiler import also_in_kernels, inner_kernel, kernel
from .features import Variation
from .quantiles import central_range, median, quantile

# All tuned. Distances are in units of the noise.
_MIN_SPIKES = 150
_STARTING_COMPONENTS = 2
_STARTING_SHARE = 0.05
_ROUNDS = 15
_SCATTER_RIDGE = 0.1
_INLIER_QUANTILE = 0.99  # missed collisions lie further out

_MIN_SHAPE_DISTANCE_SHARE = 0.22  # of the template's size, since quick motion changes a large cell's own shape

# Two modes need no dip between them if they also lie this far apart in shape, and are about as narrow as the noise.
_MIN_SHAPE_DISTANCE = 3.3
_MAX_SPREAD = 1.35
_MIN_NARROW_SPIKES = 40
_SHARE_WITHIN_ONE_SD = 0.68  # derived: of a normal distribution


class _Points(NamedTuple):
    """What two Gaussians with one covariance are fitted to."""

    features: np.ndarray  # less the inliers' mean
    is_inlier: np.ndarray
    precision: np.ndarray


@inner_kernel
def _points_of(shapes: np.ndarray, amplitudes: np.ndarray) -> _Points:
    features = np.zeros((len(shapes), shapes.shape[1] + 1))
    for spike, row in enumerate(features):
        add_scaled(row[:-1], shapes[spike], 1.0)
        row[-1] = amplitudes[spike]
    norms = np.sqrt(squared_norms(features))
    is_inlier = norms <= quantile(norms, _INLIER_QUANTILE)
    centre = mean_of(features, is_inlier)
    for spike in features:
        add_scaled(spike, centre, -1.0)
    return _Points(features, is_inlier, precision=inverse_scatter(features[is_inlier], _SCATTER_RIDGE))


@inner_kernel
def _fit_mixture(points: _Points, is_minor: np.ndarray) -> np.ndarray:
    """Improves `is_minor` in place. Returns the places between the modes, or none if a mode has too few spikes."""
    features = points.features
    inliers = np.count_nonzero(points.is_inlier)
    chances = is_minor.astype(np.float64)
    places = chances[:0]
    for _ in range(_ROUNDS):
        minor_count = 0.0
        minor_sums = np.zeros(features.shape[1])
        for spike in range(len(features)):
            if points.is_inlier[spike]:
                minor_count += chances[spike]
                add_scaled(minor_sums, features[spike], chances[spike])
        if not MIN_SPIKES <= minor_count <= inliers - MIN_SPIKES:
            return chances[:0]
        share = minor_count / inliers
        between = minor_sums / (minor_count * (1 - share))
        # The scatter within the modes is the total less that between them, which only lengthens the direction.
        direction = places_on(points.precision, between, 1.0)
        length = norm(direction) / (1 - share * (1 - share) * dot(between, direction))
        places = places_on(features, direction, 1 / norm(direction))
        middle = (0.5 - share) * dot(between, direction) / norm(direction)
        for spike, place in enumerate(places):
            chances[spike] = 1 / (1 + (1 - share) / share * math.exp(length * (middle - place)))
            is_minor[spike] = chances[spike] > 0.5
    return places


@also_in_kernels
def _spread(places: np.ndarray) -> float:
    return central_range(places, _SHARE_WITHIN_ONE_SD) / 2


@also_in_kernels
def _are_apart(first_places: np.ndarray, second_places: np.ndarray, least: float) -> bool:
    return abs(median(second_places) - median(first_places)) > least


@also_in_kernels
def are_narrow_and_apart(first_places: np.ndarray, second_places: np.ndarray, size: float) -> bool:
    """Of two sets of spikes of about that size, along the difference of their shapes."""
    return (
        min(len(first_places), len(second_places)) >= _MIN_NARROW_SPIKES
        and max(_spread(first_places), _spread(second_places)) < _MAX_SPREAD
        and _are_apart(first_places, second_places, least=max(_MIN_SHAPE_DISTANCE, _MIN_SHAPE_DISTANCE_SHARE * size))
    )


@inner_kernel
def _is_a_mode(shapes: np.ndarray, places: np.ndarray, is_minor: np.ndarray, size: float) -> bool:
    if not len(places) or not MIN_SPIKES <= np.count_nonzero(is_minor) <= len(places) - MIN_SPIKES:
        return False
    difference = mean_of(shapes, is_minor) - mean_of(shapes, ~is_minor)
    by_shape = places_on(shapes, difference, 1 / norm(difference))
    major = by_shape[~is_minor]
    minor = by_shape[is_minor]
    if not _are_apart(major, minor, least=_MIN_SHAPE_DISTANCE_SHARE * size):
        return False
    return deepest_dip(places).significance > SPLIT_SIGNIFICANCE or are_narrow_and_apart(major, minor, size=size)


@kernel
def _minor_mode(shapes: np.ndarray, amplitudes: np.ndarray, size: float) -> np.ndarray:
    """Which spikes are in it; none if there is none."""
    points = _points_of(shapes, amplitudes)
    for sign in (1.0, -1.0):
        for component in range(_STARTING_COMPONENTS):
            tail = sign * shapes[:, component]
            is_minor = tail > quantile(tail, 1 - _STARTING_SHARE)
            if _is_a_mode(shapes, _fit_mixture(points, is_minor), is_minor, size):
                return is_minor
    return np.zeros(len(shapes), np.bool_)


def find_minority(variation: Variation) -> np.ndarray | None:
    """Which of a cluster's kept spikes form a smaller mode; None if there is none."""
    if len(variation.in_amplitude) < _MIN_SPIKES:
        return None
    is_minor = _minor_mode(variation.shape_components, variation.in_amplitude, variation.size)
    return is_minor if is_minor.any() else None
