"""UMAP and DBSCAN.

umap-learn compiles its kernels anew in every process, which takes longer than all the rest of CUSP. The built-in
version is the same algorithm for the one case needed here, with a kernel that numba can cache.
"""

import warnings

import numpy as np
import scipy.sparse
from numba import njit
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from .params import CUSPParams

_A, _B = 1.577, 0.895  # the curve for a minimum distance of 0.1
_EPOCHS, _NEGATIVE_SAMPLES = 300, 5


def _fuzzy_graph(features: np.ndarray, neighbours: int) -> scipy.sparse.coo_array:
    distances, indices = NearestNeighbors(n_neighbors=neighbours - 1, algorithm="brute").fit(features).kneighbors()
    beyond = distances - distances[:, :1]
    low, high = np.zeros((len(features), 1)), beyond[:, -1:] * 100 + 1e-9
    for _ in range(30):  # the width at which each point's weights add up to log2 of the neighbourhood
        width = (low + high) / 2
        weights = np.exp(-beyond / width)
        too_wide = weights.sum(axis=1, keepdims=True) > np.log2(neighbours)
        low, high = np.where(too_wide, low, width), np.where(too_wide, width, high)
    rows = np.repeat(np.arange(len(features)), neighbours - 1)
    graph = scipy.sparse.csr_array((weights.ravel(), (rows, indices.ravel())), shape=(len(features),) * 2)
    return (graph + graph.T - graph * graph.T).tocoo()


@njit(cache=True, nogil=True)
def _lay_out(
    points: np.ndarray, heads: np.ndarray, tails: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> None:
    for epoch in range(_EPOCHS):
        rate = 1 - epoch / _EPOCHS
        for edge in range(len(heads)):
            if int((epoch + 1) * weights[edge]) == int(epoch * weights[edge]):
                continue
            for draw in range(_NEGATIVE_SAMPLES + 1):
                head, other = heads[edge], int(rng.random() * len(points)) if draw else tails[edge]
                square = (points[head, 0] - points[other, 0]) ** 2 + (points[head, 1] - points[other, 1]) ** 2 + 1e-12
                power = _A * square**_B
                force = 2 * _B / (1 + power) * (1 / (0.001 + square) if draw else -power / square)
                for axis in range(2):
                    step = rate * min(max(force * (points[head, axis] - points[other, axis]), -4.0), 4.0)
                    points[head, axis] += step
                    if draw == 0:
                        points[other, axis] -= step


def embed(features: np.ndarray, neighbours: int = 10, seed: int = 0, library: bool = False) -> np.ndarray:
    """Two coordinates for each row."""
    neighbours, rng = min(neighbours, len(features) - 1), np.random.default_rng(seed)
    if neighbours < 3:
        return np.zeros((len(features), 2))
    if library:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import umap

            return umap.UMAP(n_neighbors=neighbours, min_dist=0.1, random_state=seed, n_jobs=1).fit_transform(features)
    centred = features - features.mean(axis=0, dtype=float)
    with threadpool_limits(1, "openmp"):
        graph = _fuzzy_graph(centred, neighbours)
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points = 10 * points / max(np.abs(points).max(), 1e-12) + rng.normal(0, 1e-3, points.shape)
    _lay_out(points, graph.row.astype(np.int64), graph.col.astype(np.int64), graph.data, rng)
    return points


def cluster(features: np.ndarray, params: CUSPParams) -> tuple[np.ndarray, np.ndarray]:
    """The embedding, and labels with -1 for unclustered events."""
    points = embed(features, params.umap_neighbors, params.seed, params.umap == "library")
    return points, DBSCAN(params.dbscan_eps, min_samples=params.dbscan_min_samples).fit_predict(points)
