"""Splitting clusters that hold more than one unit."""

from dataclasses import replace

import numpy as np

from .cluster import Cluster

MIN_SPIKES = 8
_TEMPORAL_RANK, _COMPONENTS = 7, 6
_SIGNIFICANT_VALLEY = 3.6
_MAX_DEPTH = 6
_LEAST_STRETCHED_ENERGY, _STRETCHED_DISTANCE = 300.0, 13.0
_LEAST_MIXED_ENERGY = 40.0


def deepest_valley(values: np.ndarray) -> tuple[float, float]:
    """The significance, in standard deviations, and the place of the clearest dip in a density.

    The values are in units of the noise, so no mode is narrower than about 1.
    """
    values = np.sort(values)
    low, high = values[min(3, len(values) - 1)], values[max(-4, -len(values))]
    best, width = (0.0, 0.0), 1.0
    while width < max(high - low, 2) / 1.5:
        step = max(width / 4, (high - low) / 400)
        centres = np.arange(low - width, high + width, step)
        counts = np.searchsorted(values, centres + width / 2) - np.searchsorted(values, centres - width / 2)
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        scores = (peaks - counts) / np.sqrt(peaks + counts + 0.5) * (counts < 0.85 * peaks)
        if scores.max() > best[0]:
            tied = centres[scores == scores.max()]
            best = float(scores.max()), float(tied[len(tied) // 2])
        width *= 2
    return best


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(matrix.T @ matrix)[1][:, : -count - 1 : -1]


def _features(deviations: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main components, and the same with outliers, such as missed overlaps, pulled in."""
    if deviations.shape[1] > 1:
        rows = np.concatenate([deviations[:150, :4].reshape(-1, deviations.shape[2]), 3 * mean])
        deviations = deviations @ _leading(rows, _TEMPORAL_RANK)
    flat = deviations.reshape(len(deviations), -1)
    flat = flat - flat.mean(axis=0)
    norms = np.linalg.norm(flat, axis=1, keepdims=True).clip(1e-6)
    shrink = (np.quantile(norms, 0.9) / norms).clip(max=1).astype(np.float32)
    components = flat @ _leading(flat * shrink, _COMPONENTS)
    return components, components * shrink


def _directions(features: np.ndarray) -> list[np.ndarray]:
    """Where two-means settles from each leading component, with the direction that best separates its halves."""
    directions = []
    for component in range(min(3, features.shape[1])):
        side = features[:, component] > 0
        for _ in range(8):
            if side.all() or not side.any():
                break
            centres = np.stack([~side, side]).astype(np.float32)
            centres = centres @ features / centres.sum(axis=1, keepdims=True)
            side = (features - centres.mean(axis=0)) @ (centres[1] - centres[0]) > 0
        else:
            within = features - centres[side.astype(int)]
            scatter = within.T @ within / len(within) + 0.1 * np.eye(features.shape[1])
            directions += [centres[1] - centres[0], np.linalg.solve(scatter, centres[1] - centres[0])]
    return [direction / max(np.linalg.norm(direction), 1e-9) for direction in directions]


def _is_mixed(cluster: Cluster) -> bool:
    close, expected = cluster.violations
    return close >= 5 and close > 0.2 * expected


def best_cut(deviations: np.ndarray, mean: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether (spikes, channels, samples) deviations from a mean have a valley, and their sides in any case."""
    features, tamed = _features(deviations, mean)
    lines = [features @ direction for direction in _directions(tamed)]
    lines.append(deviations.reshape(len(deviations), -1) @ mean.ravel() / max(np.linalg.norm(mean), 1e-9))
    valleys = [deepest_valley(line) for line in lines]
    best = int(np.argmax([score for score, _ in valleys]))
    if valleys[best][0] > _SIGNIFICANT_VALLEY:
        return True, lines[best] > valleys[best][1]
    return False, lines[0] > np.mean(lines[0])


def _stretch(cluster: Cluster) -> np.ndarray | None:
    """The halves of a cluster that is too long for one template, as when spikes shrink and widen within bursts."""
    mean = cluster.mean[cluster.region].ravel()
    size, flat = np.linalg.norm(mean), cluster.deviations.reshape(len(cluster.deviations), -1).astype(np.float32)
    along = flat @ mean / size
    if np.ptp(np.quantile(along, [0.05, 0.95])) > 0.55 * size + 3.3:
        return along > along.mean()
    across = (flat - np.outer(along, mean / size)).reshape(cluster.deviations.shape)
    line = _features(across, cluster.mean[cluster.region])[0][:, 0]
    return line > line.mean() if np.ptp(np.quantile(line, [0.1, 0.9])) > max(_STRETCHED_DISTANCE, 0.25 * size) else None


def _sides(cluster: Cluster) -> np.ndarray | None:
    has_valley, sides = best_cut(cluster.deviations.astype(np.float32), cluster.mean[cluster.region])
    # Two units too close for a valley still betray themselves by firing within each other's refractory period.
    is_mixed = cluster.roughness is not None and cluster.energy > _LEAST_MIXED_ENERGY and _is_mixed(cluster)
    if has_valley or is_mixed:
        return sides
    return _stretch(cluster) if len(sides) >= 6 * MIN_SPIKES and cluster.energy > _LEAST_STRETCHED_ENERGY else None


def _child(parent: Cluster, rows: np.ndarray) -> Cluster:
    deviations = parent.deviations[rows].astype(np.float32)
    offset, mean = deviations.mean(axis=0), parent.mean.copy()
    own = mean[parent.region]
    # Outside the features, the child is taken to be the parent at the child's size.
    size = float(np.clip(1 + (offset * own).sum() / max((own**2).sum(), 1e-9), 0, 2))
    inside = own + offset
    mean *= size
    mean[parent.region] = inside
    return replace(
        parent,
        mean=mean,
        counts=parent.counts * rows.mean(),
        deviations=(deviations - offset).astype(np.float16),
        deviation_times=parent.deviation_times[rows],
        times=np.sort(parent.deviation_times[rows]),
        roughness=None,
    )


def split(cluster: Cluster, depth: int = 0) -> list[Cluster]:
    sides = _sides(cluster) if len(cluster.deviations) >= 3 * MIN_SPIKES and depth < _MAX_DEPTH else None
    if sides is None or min(sides.sum(), (~sides).sum()) < MIN_SPIKES:
        return [cluster]
    return [part for rows in (sides, ~sides) for part in split(_child(cluster, rows), depth + 1)]
