"""Finding a slow cell among a busy neighbour's spikes.

Two means tend to cut a cluster into equal halves, along its amplitudes. A mixture with unequal shares, started from
each tail of the shapes, finds a mode that has a tenth of the spikes or fewer.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from .bimodality import SPLIT_SIGNIFICANCE, deepest_dip, principal_features
from .cluster import MIN_SPIKES, Cluster
from .hidden_cells import shape_deviations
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


class _Mixture(NamedTuple):
    direction: np.ndarray
    is_minor: np.ndarray


@njit(cache=True, nogil=True)
def _mixture_step(inliers: np.ndarray, direction: np.ndarray, offset: float, sums: np.ndarray) -> float:
    """Add each spike to `sums` by its chance of being in the minor mode. Returns the sum of those chances."""
    count = 0.0
    for spike in inliers:
        log_odds = offset
        for column in range(len(spike)):
            log_odds += spike[column] * direction[column]
        chance = 1 / (1 + np.exp(-log_odds))
        count += chance
        for column in range(len(spike)):
            sums[column] += chance * spike[column]
    return count


class _Mixtures:
    """Fits two Gaussians with one covariance to one set of features, from any start."""

    def __init__(self, features: np.ndarray) -> None:
        norms = np.linalg.norm(features, axis=1)
        self._features = features
        self._is_inlier = norms <= quantile(norms, _INLIER_QUANTILE)
        self._inliers = np.ascontiguousarray(features[self._is_inlier], float)
        self._mean = self._inliers.mean(axis=0)
        self._precision = np.linalg.inv(np.cov(self._inliers.T, bias=True) + _SCATTER_RIDGE * np.eye(features.shape[1]))

    def fit(self, is_minor: np.ndarray) -> _Mixture | None:
        minor_count = float(is_minor[self._is_inlier].sum())
        minor_sums = is_minor[self._is_inlier] @ self._inliers
        for _ in range(_ROUNDS):
            if not MIN_SPIKES <= minor_count <= len(self._inliers) - MIN_SPIKES:
                return None
            share = minor_count / len(self._inliers)
            between = (minor_sums / minor_count - self._mean) / (1 - share)
            # The scatter within the modes is the total less that between them, which only lengthens the direction.
            direction = self._precision @ between
            direction /= 1 - share * (1 - share) * (between @ direction)
            middle = self._mean + (0.5 - share) * between
            offset = math.log(share / (1 - share)) - middle @ direction
            minor_sums = np.zeros(len(direction))
            minor_count = _mixture_step(self._inliers, direction, offset, minor_sums)
        is_minor = self._features @ direction + offset > 0
        return _Mixture(direction / max(np.linalg.norm(direction), 1e-9), is_minor)


def _spread(places: np.ndarray) -> float:
    return central_range(places, _SHARE_WITHIN_ONE_SD) / 2


def _are_apart(first_places: np.ndarray, second_places: np.ndarray, *, least: float) -> bool:
    return abs(median(second_places) - median(first_places)) > least


def are_narrow_and_apart(first_places: np.ndarray, second_places: np.ndarray, *, size: float) -> bool:
    """Of two sets of spikes of about that size, along the difference of their shapes."""
    return (
        min(len(first_places), len(second_places)) >= _MIN_NARROW_SPIKES
        and max(_spread(first_places), _spread(second_places)) < _MAX_SPREAD
        and _are_apart(first_places, second_places, least=max(_MIN_SHAPE_DISTANCE, _MIN_SHAPE_DISTANCE_SHARE * size))
    )


def _places_by_shape(shapes: np.ndarray, is_minor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    difference = shapes[is_minor].mean(axis=0) - shapes[~is_minor].mean(axis=0)
    places = shapes @ difference / max(np.linalg.norm(difference), 1e-9)
    return places[~is_minor], places[is_minor]


def find_minority(cluster: Cluster) -> np.ndarray | None:
    """Which of a cluster's kept spikes form a smaller mode; None if there is none."""
    if len(cluster.snippets) < _MIN_SPIKES:
        return None
    mean = cluster.mean[cluster.feature_region]
    shapes = principal_features(shape_deviations(cluster).reshape(cluster.snippets.shape), mean).components
    size = max(float(np.linalg.norm(mean)), 1e-9)
    features = np.c_[shapes, cluster.flat_deviations @ mean.ravel() / size]
    components = shapes.T[:_STARTING_COMPONENTS]
    mixtures = _Mixtures(features)
    for tail in (*components, *-components):
        mixture = mixtures.fit(is_minor=tail > quantile(tail, 1 - _STARTING_SHARE))
        if mixture is None or not MIN_SPIKES <= mixture.is_minor.sum() <= len(tail) - MIN_SPIKES:
            continue
        by_shape = _places_by_shape(shapes, mixture.is_minor)
        if not _are_apart(*by_shape, least=_MIN_SHAPE_DISTANCE_SHARE * size):
            continue
        has_dip = deepest_dip(features @ mixture.direction).significance > SPLIT_SIGNIFICANCE
        if has_dip or are_narrow_and_apart(*by_shape, size=size):
            return mixture.is_minor
    return None
