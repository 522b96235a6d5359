"""Finding a slow cell among a busy neighbour's spikes.

Two means tend to cut a cluster into equal halves, along its amplitudes. A mixture with unequal shares, started from
each tail of the shapes, finds a mode that has a tenth of the spikes or fewer.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .bimodality import SPLIT_SIGNIFICANCE, deepest_dip, principal_features
from .cluster import MIN_SPIKES, Cluster
from .hidden_cells import shape_deviations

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
_CENTRAL_68_PERCENT = (0.16, 0.84)  # derived: two standard deviations


class _Mixture(NamedTuple):
    direction: np.ndarray
    is_minor: np.ndarray


def _fit_mixture(features: np.ndarray, is_minor: np.ndarray) -> _Mixture | None:
    """Two Gaussians with one covariance."""
    norms = np.linalg.norm(features, axis=1)
    is_inlier = norms <= np.quantile(norms, _INLIER_QUANTILE)
    inliers = features[is_inlier].astype(float)
    total_scatter = np.cov(inliers.T, bias=True) + _SCATTER_RIDGE * np.eye(features.shape[1])
    chances = is_minor[is_inlier].astype(float)
    for _ in range(_ROUNDS):
        if not MIN_SPIKES <= chances.sum() <= len(chances) - MIN_SPIKES:
            return None
        share = chances.mean()
        minor = chances @ inliers / chances.sum()
        major = (1 - chances) @ inliers / (1 - chances).sum()
        between = minor - major
        direction = np.linalg.solve(total_scatter - share * (1 - share) * np.outer(between, between), between)
        log_odds = (features - (minor + major) / 2) @ direction + np.log(share / (1 - share))
        chances = expit(log_odds[is_inlier])
    return _Mixture(direction / max(np.linalg.norm(direction), 1e-9), is_minor=log_odds > 0)


def _spread(places: np.ndarray) -> float:
    return float(np.ptp(np.quantile(places, _CENTRAL_68_PERCENT)) / 2)


def _are_apart(first_places: np.ndarray, second_places: np.ndarray, *, least: float) -> bool:
    return bool(abs(np.median(second_places) - np.median(first_places)) > least)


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
    for tail in (*components, *-components):
        mixture = _fit_mixture(features, is_minor=tail > np.quantile(tail, 1 - _STARTING_SHARE))
        if mixture is None or not MIN_SPIKES <= mixture.is_minor.sum() <= len(tail) - MIN_SPIKES:
            continue
        by_shape = _places_by_shape(shapes, mixture.is_minor)
        if not _are_apart(*by_shape, least=_MIN_SHAPE_DISTANCE_SHARE * size):
            continue
        has_dip = deepest_dip(features @ mixture.direction).significance > SPLIT_SIGNIFICANCE
        if has_dip or are_narrow_and_apart(*by_shape, size=size):
            return mixture.is_minor
    return None
