"""Density in the embedding, sampling by it, and the number of units."""

import warnings

import numpy as np
import scipy.optimize
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

_BINS = 100


def density(embedding: np.ndarray, knn_fraction: float, references: int | None) -> np.ndarray:
    """The reciprocal of the mean squared distance to the nearest neighbours, scaled to run from 0 to 1.

    The spikes must be in random order.
    """
    known = embedding[:references]
    count = min(max(5, int(knn_fraction * len(known))), len(known))
    if len(known) <= 1000:
        squares = (embedding**2).sum(axis=1)
        distances = squares[:, None] - 2 * embedding @ known.T + squares[: len(known)]
        nearest = np.partition(distances, count - 1, axis=1)[:, :count].clip(0).mean(axis=1)
    else:
        tree, parts = KDTree(known), np.array_split(embedding, 1 + len(embedding) // 5000)
        nearest = np.concatenate([(tree.query(part, count)[0] ** 2).mean(axis=1) for part in parts])
    values = 1 / (nearest + 1e-3 * np.median(nearest) + 1e-12)
    return (values - values.min()) / max(np.ptp(values), 1e-12)


def densest(densities: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-densities, kind="stable")[:count]


def weighted_sample(densities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Spikes drawn with a chance that is a power of their density, the power being set by `count`."""
    if count >= len(densities):
        return np.arange(len(densities))
    centres = ((densities * _BINS).astype(int).clip(max=_BINS - 1) + 0.5) / _BINS
    power = scipy.optimize.brentq(lambda power: (centres**power).sum() - count, 0, 1e4)
    return np.argsort(rng.random(len(centres)) / (centres**power + 1e-300), kind="stable")[:count]


def kmeans(points: np.ndarray, classes: int, restarts: int, rng: np.random.Generator) -> KMeans:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than classes
        return KMeans(min(classes, len(points)), n_init=restarts, random_state=rng.integers(2**31)).fit(points)


def elbow(points: np.ndarray, most: int, rng: np.random.Generator) -> int:
    """The number of classes at which the k-means error lies furthest below its chord."""
    candidates = np.arange(2, min(most, len(points) // 10) + 1)
    if len(candidates) < 3:
        return 1
    errors = np.array([kmeans(points, classes, 3, rng).inertia_ for classes in candidates.tolist()])
    return int(candidates[np.argmax(np.linspace(errors[0], errors[-1], len(errors)) - errors)])
