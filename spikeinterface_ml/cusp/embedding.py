"""UMAP and DBSCAN.

umap-learn compiles its kernels anew in every process, which takes longer than all the rest of CUSP. The built-in
version follows it for the one case needed here, with a kernel that numba can cache. It starts from principal
components, where the library starts from a spectral layout.
"""

import warnings

import numpy as np
import scipy.sparse
from numba import njit
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from .params import CUSPParams

# UMAP's usual settings. Similarity in the embedding is 1 / (1 + a * distance ** (2 * b)).
_MIN_DISTANCE = 0.1
_CURVE_A = 1.577  # derived: these two fit the curve for that minimum distance
_CURVE_B = 0.895
_NEGATIVE_SAMPLES = 5
_REPULSION_SOFTENING = 0.001
_MAX_STEP = 4.0
_INITIAL_EXTENT = 10
_INITIAL_JITTER = 1e-3
_EPOCHS = 300

_MIN_NEIGHBOURS = 3
_BISECTIONS = 30
_MAX_WIDTH_FACTOR = 100


def _edge_weights(distances: np.ndarray, neighbours: int) -> np.ndarray:
    """They fall off at the width at which each point's add up to log2 of its neighbourhood."""
    beyond_nearest = distances - distances[:, :1]
    low = np.zeros((len(distances), 1))
    high = beyond_nearest[:, -1:] * _MAX_WIDTH_FACTOR + 1e-9
    for _ in range(_BISECTIONS):
        width = (low + high) / 2
        weights = np.exp(-beyond_nearest / width)
        is_too_wide = weights.sum(axis=1, keepdims=True) > np.log2(neighbours)
        low = np.where(is_too_wide, low, width)
        high = np.where(is_too_wide, width, high)
    return weights


def _fuzzy_graph(features: np.ndarray, neighbours: int) -> scipy.sparse.coo_array:
    others = neighbours - 1  # a point counts as its own neighbour
    distances, indices = NearestNeighbors(n_neighbors=others, algorithm="brute").fit(features).kneighbors()
    rows = np.repeat(np.arange(len(features)), others)
    weights = _edge_weights(distances, neighbours)
    graph = scipy.sparse.csr_array((weights.ravel(), (rows, indices.ravel())), shape=(len(features),) * 2)
    return (graph + graph.T - graph * graph.T).tocoo()


@njit(no_cpython_wrapper=True)
def _move(points: np.ndarray, point: int, other: int, rate: float, attracts: bool) -> None:
    """Attraction moves both points, and repulsion only the first."""
    square = (points[point, 0] - points[other, 0]) ** 2 + (points[point, 1] - points[other, 1]) ** 2 + 1e-12
    power = _CURVE_A * square**_CURVE_B
    falloff = -power / square if attracts else 1 / (_REPULSION_SOFTENING + square)
    force = 2 * _CURVE_B / (1 + power) * falloff
    for axis in range(2):
        step = rate * min(max(force * (points[point, axis] - points[other, axis]), -_MAX_STEP), _MAX_STEP)
        points[point, axis] += step
        if attracts:
            points[other, axis] -= step


@njit(cache=True, nogil=True)
def _lay_out(
    points: np.ndarray, heads: np.ndarray, tails: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> None:
    for epoch in range(_EPOCHS):
        rate = 1 - epoch / _EPOCHS
        for edge in range(len(heads)):
            has_its_turn = int((epoch + 1) * weights[edge]) > int(epoch * weights[edge])  # in proportion to its weight
            if not has_its_turn:
                continue
            _move(points, heads[edge], tails[edge], rate, attracts=True)
            for _ in range(_NEGATIVE_SAMPLES):
                _move(points, heads[edge], int(rng.random() * len(points)), rate, attracts=False)


def _library_umap(features: np.ndarray, neighbours: int, seed: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import umap

        return umap.UMAP(n_neighbors=neighbours, min_dist=_MIN_DISTANCE, random_state=seed, n_jobs=1).fit_transform(
            features
        )


def embed(features: np.ndarray, *, neighbours: int = 10, seed: int = 0, library: bool = False) -> np.ndarray:
    """Two coordinates for each row."""
    neighbours = min(neighbours, len(features) - 1)
    if neighbours < _MIN_NEIGHBOURS:
        return np.zeros((len(features), 2))
    if library:
        return _library_umap(features, neighbours, seed)
    rng = np.random.default_rng(seed)
    centred = features - features.mean(axis=0, dtype=float)
    with threadpool_limits(1, "openmp"):
        graph = _fuzzy_graph(centred, neighbours)
    points = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -2:]
    points = _INITIAL_EXTENT * points / max(np.abs(points).max(), 1e-12) + rng.normal(0, _INITIAL_JITTER, points.shape)
    _lay_out(points, graph.row.astype(np.int64), graph.col.astype(np.int64), graph.data, rng)
    return points


def cluster_events(features: np.ndarray, params: CUSPParams) -> tuple[np.ndarray, np.ndarray]:
    """The embedding, and labels with -1 for unclustered events."""
    points = embed(features, neighbours=params.umap_neighbors, seed=params.seed, library=params.umap == "library")
    return points, DBSCAN(params.dbscan_eps, min_samples=params.dbscan_min_samples).fit_predict(points)


def rows_by_label(labels: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
