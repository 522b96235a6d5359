"""Density in the embedding, sampling by it, and k-means."""

import warnings

import numpy as np
import scipy.optimize
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

_MIN_NEIGHBOURS = 5
_DISTANCE_FLOOR = 1e-3  # of the median: identical spikes must not get an infinite density
_DENSITY_BINS = 100
_MAX_POWER = 1e4
_MAX_BRUTE_FORCE_REFERENCES = 1000
_QUERIES_AT_A_TIME = 5000


def _mean_squared_distances(embedding: np.ndarray, references: np.ndarray, neighbours: int) -> np.ndarray:
    """To each spike's nearest references, which are the first spikes."""
    if len(references) <= _MAX_BRUTE_FORCE_REFERENCES:
        squares = (embedding**2).sum(axis=1)
        distances = squares[:, None] - 2 * embedding @ references.T + squares[: len(references)]
        return np.partition(distances, neighbours - 1, axis=1)[:, :neighbours].clip(0).mean(axis=1)
    tree = KDTree(references)
    parts = np.array_split(embedding, 1 + len(embedding) // _QUERIES_AT_A_TIME)
    return np.concatenate([(tree.query(part, neighbours)[0] ** 2).mean(axis=1) for part in parts])


def density(embedding: np.ndarray, *, knn_fraction: float, references: int | None) -> np.ndarray:
    """The reciprocal of the mean squared distance to the nearest neighbours, scaled to run from 0 to 1.

    The spikes must be in random order.
    """
    known = embedding[:references]
    neighbours = min(max(_MIN_NEIGHBOURS, int(knn_fraction * len(known))), len(known))
    distances = _mean_squared_distances(embedding, known, neighbours)
    values = 1 / (distances + _DISTANCE_FLOOR * np.median(distances) + 1e-12)
    return (values - values.min()) / max(np.ptp(values), 1e-12)


def densest(densities: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-densities, kind="stable")[:count]


def weighted_sample(densities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Spikes drawn with a chance that is a power of their density, the power being set by `count`."""
    if count >= len(densities):
        return np.arange(len(densities))
    bins = (densities * _DENSITY_BINS).astype(int).clip(max=_DENSITY_BINS - 1)
    centres = (bins + 0.5) / _DENSITY_BINS
    power = scipy.optimize.brentq(lambda power: (centres**power).sum() - count, 0, _MAX_POWER)
    chances = centres**power + 1e-300
    return np.argsort(rng.random(len(centres)) / chances, kind="stable")[:count]


def kmeans(points: np.ndarray, *, classes: int, restarts: int, rng: np.random.Generator) -> KMeans:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than classes
        return KMeans(min(classes, len(points)), n_init=restarts, random_state=rng.integers(2**31)).fit(points)
