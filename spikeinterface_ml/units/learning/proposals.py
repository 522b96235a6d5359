"""Ways in which a cluster's spikes might fall into two. The score decides, so these may be crude."""

import numpy as np

from .cluster import MIN_SPIKES, Cluster
from .features import Variation
from .quantiles import median, quantiles
from .score import UNIT_COST

# All chosen.
_STARTING_COMPONENTS = 4
_STARTING_SHARES = np.array([0.05, 0.5, 0.95])
_RIDGE = 0.1
_ROUNDS = 5
_BEST_CUTS = 2
_LABEL_SHARE = 0.85  # of the cost of saying which side a spike is on: where modes overlap, the score asks for less
_OUTLIERS = 48
_NEARER_SHARE = 0.6  # of the way to their mean
_MAX_SCATTER_RATIO = 1.3


def _cuts_between_means(places: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For each row of (directions, spikes): the sides again, cut where their two modes are equally likely."""
    counts = np.array([sides.sum(axis=1), (~sides).sum(axis=1)]).clip(1)[..., None]
    upper, lower = np.array([np.vecdot(places, sides), np.vecdot(places, ~sides)])[..., None] / counts
    variances = (places - np.where(sides, upper, lower)).var(axis=1, keepdims=True)
    return places > (upper + lower) / 2 - variances * np.log(counts[0] / counts[1]) / (upper - lower + 1e-9)


def _best_cuts(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of (directions, spikes): the best of all cuts, and its gain as two normal modes of one width."""
    count = places.shape[1]
    ordered = np.sort(places, axis=1)
    below = np.arange(MIN_SPIKES, count - MIN_SPIKES + 1)
    above = count - below
    centred = ordered - ordered.mean(axis=1, keepdims=True)
    total = (centred**2).mean(axis=1, keepdims=True) + 1e-9
    within = total - centred.cumsum(axis=1)[:, below - 1] ** 2 / (below * above)
    label_costs = below * np.log(count / below) + above * np.log(count / above)
    gains = count / 2 * np.log(total / within.clip(1e-9)) - _LABEL_SHARE * label_costs
    thresholds = ordered[np.arange(len(places)), below[gains.argmax(axis=1)] - 1]
    return places > thresholds[:, None], gains.max(axis=1)


def _cuts_between_modes(features: np.ndarray) -> list[np.ndarray]:
    """From the halves and the tails of the first few (spikes, features), find the best direction and cut in turn."""
    features = features - features.mean(axis=0)
    sphered = np.linalg.solve(features.T @ features / len(features) + _RIDGE * np.eye(features.shape[1]), features.T)
    starts = features[:, :_STARTING_COMPONENTS].T
    sides = np.concatenate([start > quantiles(start, _STARTING_SHARES)[:, None] for start in starts])
    for _ in range(_ROUNDS):  # not by the best cut, which along a poor direction lies in a far tail, and would stay
        sides = _cuts_between_means(sides @ features @ sphered, sides)
    sides, gains = _best_cuts(sides @ features @ sphered)
    _, distinct = np.unique(-gains.round(3), return_index=True)
    return [sides[index] for index in distinct[:_BEST_CUTS] if gains[index] > UNIT_COST]


def _alike_outliers(deviations: np.ndarray) -> np.ndarray:
    """A rare cell has too few spikes to make a principal component. But they all deviate in the same way."""
    energies = np.vecdot(deviations, deviations)
    outliers = np.argsort(energies)[-_OUTLIERS:]
    directions = deviations[outliers] / np.sqrt(energies[outliers, None] + 1e-9)
    likeness = directions @ directions.T
    most_alike = likeness[np.sort(likeness)[:, -MIN_SPIKES].argmax()]
    centre = deviations[outliers[np.argsort(most_alike)[-MIN_SPIKES:]]].mean(axis=0)
    places = deviations @ centre / (centre @ centre + 1e-9)
    sides = places > _NEARER_SHARE
    # Collisions deviate too, but each in its own way.
    own_scatter = median((energies - (2 * places - 1) * (centre @ centre))[sides]) if sides.any() else 0
    return sides & (own_scatter < _MAX_SCATTER_RATIO * median(energies))


def _cuts_along_drift(cluster: Cluster, variation: Variation) -> list[np.ndarray]:
    """Two cells that fire in runs pass for one that drifts, and taking that drift off hides their two modes."""
    if not cluster.was_subtracted or not cluster.drift.any():
        return []
    weights = cluster.snippet_weights
    drifts = cluster.feature_drifts
    drifts = drifts - weights.mean(axis=0) @ drifts
    weighted = np.sqrt(weights.sum(axis=0))[:, None] * drifts
    axis = np.linalg.eigh(weighted @ weighted.T).eigenvectors[:, -1] @ weighted
    axis = (axis / max(np.linalg.norm(axis), 1e-9)).astype(np.float32)
    sides, gains = _best_cuts((variation.deviations @ axis + weights @ (drifts @ axis))[None])
    return list(sides[gains > UNIT_COST])


def propose_splits(cluster: Cluster, variation: Variation, amplitudes: np.ndarray) -> list[np.ndarray]:
    """Each marks the spikes of one side. The most promising come first."""
    features = np.column_stack([amplitudes, variation.shape_features.robust])
    proposals = [
        *_cuts_between_modes(features),
        *_cuts_along_drift(cluster, variation),
        _alike_outliers(variation.deviations),
    ]
    return [sides for sides in proposals if MIN_SPIKES <= sides.sum() <= len(sides) - MIN_SPIKES]
