"""Merging clusters that are one unit."""

from dataclasses import dataclass, replace

import numpy as np

from ..signal.interpolation import delayed, parabola_peak
from .cluster import Cluster, close_pairs
from .split import deepest_valley

_SIMILAR_PROFILE = 0.8
DISTINCT_VALLEY = 3.0
_MAX_SHIFT_MS = 0.7
_CLOSE_DISTANCE = 7.0
_TURN_S, _MOVED_PROFILE = 2.0, 0.3


@dataclass(frozen=True)
class Comparison:
    """Two clusters at the periods when both fired, with the second moved onto the first."""

    shift: float
    first: np.ndarray
    second: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.first - self.second))

    @property
    def is_close(self) -> bool:
        """Whether one template, at different sizes, would fit both."""
        smaller, larger = sorted(float(np.linalg.norm(own)) for own in (self.first, self.second))
        reshaping = smaller * max(1 - self.similarity**2, 0) ** 0.5
        return (
            self.similarity > 0.7 and smaller > 0.65 * larger - 1 and reshaping < max(_CLOSE_DISTANCE, 0.13 * smaller)
        )

    @property
    def similarity(self) -> float:
        return float(
            (self.first * self.second).sum() / max(np.linalg.norm(self.first) * np.linalg.norm(self.second), 1e-9)
        )


def _activity(cluster: Cluster) -> np.ndarray:
    return np.convolve(cluster.counts / cluster.count, [0.1, 1, 0.1])[1:-1] + 1e-4


def compare(first: Cluster, second: Cluster) -> Comparison:
    frame, weights = first.frame, _activity(first) * _activity(second)
    own, other = (
        c.denoised + np.tensordot(weights / weights.sum(), c.drift, 1).astype(np.float32) @ c.basis
        for c in (first, second)
    )
    other = frame.move(other, second.channel, first.channel)
    own = frame.move(frame.move(own, first.channel, second.channel), second.channel, first.channel)
    reach, products = frame.window.samples(_MAX_SHIFT_MS), other.T @ own
    dots = np.array([products.trace(lag) for lag in range(-reach - 1, reach + 2)])
    best = 1 + int(dots[1:-1].argmax())
    shift = best - reach - 1 + float(parabola_peak(*dots[best - 1 : best + 2]))
    keep = np.zeros(frame.window.length, np.float32)
    keep[frame.window.matched] = 1
    return Comparison(shift, own * keep, delayed(other, shift) * keep)


def neighbouring_pairs(clusters: list[Cluster], least_overlap: float) -> list[tuple[int, int]]:
    """Pairs on similar channels, the one with more spikes first."""
    if not clusters:
        return []
    profiles = np.array([cluster.profile for cluster in clusters])
    pairs = np.argwhere(np.triu(profiles @ profiles.T > least_overlap, 1)).tolist()
    return [(a, b) if clusters[a].count >= clusters[b].count else (b, a) for a, b in pairs]


def _spread_along(cluster: Cluster, direction: np.ndarray) -> np.ndarray:
    along = direction[cluster.region].ravel()
    return (
        cluster.deviations.reshape(len(cluster.deviations), -1).astype(np.float32)
        @ along
        / max(np.linalg.norm(along), 0.5)
    )


def _take_turns(first: Cluster, second: Cluster) -> bool:
    """Under drift, one template can take over from another, for a long stretch and without firing beside it."""
    if first.frame.keyframes == 1 or min(len(first.times), len(second.times)) == 0:
        return False
    bins = [(own.times // (_TURN_S * first.frame.window.rate_hz)).astype(int) for own in (first, second)]
    counts = np.array([np.bincount(own, minlength=max(bins[0][-1], bins[1][-1]) + 1) for own in bins])
    counts = counts * np.array([[own.count / len(own.times)] for own in (first, second)])
    leads = np.sign(counts[0] - counts[1])
    changes = np.count_nonzero(np.diff(leads[leads != 0]))
    return bool(1 <= changes <= 4 and counts.min(axis=0).sum() < 0.3 * counts.sum(axis=1).min())


def _took_over(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    return comparison.similarity > 0.85 and comparison.distance**2 < 0.35 * first.energy and _take_turns(first, second)


def are_one(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    distance, frame = comparison.distance, first.frame
    if distance < 1.5:
        return True
    close, expected = close_pairs(first.times, second.times - comparison.shift, frame.window)
    own_close, own_expected = np.add(first.violations, second.violations)
    if close >= 5 and close / max(expected, 1e-9) > 0.25 + 1.5 * own_close / max(own_expected, 1):
        return False
    if _took_over(first, second, comparison):
        return True
    direction = (comparison.second - comparison.first) / distance
    back = frame.move(delayed(direction, -comparison.shift), first.channel, second.channel)
    lines = [_spread_along(first, direction), distance + _spread_along(second, back)]
    # Both were thinned, perhaps by different factors, which would make a step in the density.
    kept = min(len(first.deviations) / first.count, len(second.deviations) / second.count)
    lines = [
        line[np.linspace(0, len(line) - 1, max(round(kept * c.count), 1)).astype(int)]
        for line, c in zip(lines, (first, second))
    ]
    # Too few spikes for a significant valley can still lie plainly apart.
    apart = np.quantile(lines[1], 0.2) - np.quantile(lines[0], 0.95) > 2
    return not apart and deepest_valley(np.concatenate(lines))[0] < DISTINCT_VALLEY


def _merged(first: Cluster, second: Cluster, shift: float) -> Cluster:
    frame, counts = first.frame, first.counts + second.counts

    def moved(values: np.ndarray) -> np.ndarray:
        return frame.move(delayed(values.astype(np.float32), shift), second.channel, first.channel)

    shared = moved(np.ones_like(second.mean)) > 0.5
    other, share = np.where(shared, moved(second.mean), first.mean), np.float32(second.count / counts.sum())
    mean = first.mean + share * (other - first.mean)
    shares = (second.counts / counts.clip(1e-9)).astype(np.float32)[:, None, None]
    course = (1 - shares) * (first.mean + first.course) + shares * (other + moved(second.course)) - mean
    deviations = [
        first.deviations + (first.mean - mean)[first.region],
        moved(second.deviations) + (other - mean)[first.region],
    ]
    kept = min(len(first.deviations) / first.count, len(second.deviations) / second.count)
    rows = [np.linspace(0, len(c.deviations) - 1, max(round(kept * c.count), 1)).astype(int) for c in (first, second)]
    return replace(
        first,
        mean=mean,
        course=course.astype(np.float16),
        counts=counts,
        deviations=np.concatenate([deviations[0][rows[0]], deviations[1][rows[1]]]).astype(np.float16),
        deviation_times=np.r_[first.deviation_times[rows[0]], second.deviation_times[rows[1]] - shift],
        times=np.sort(np.r_[first.times, second.times - shift]),
    )


def merge(clusters: list[Cluster]) -> list[Cluster]:
    """Merge the closest pairs that no valley and no refractory violation tells apart, until none is left."""
    settled: set[Cluster] = set()
    while True:
        pairs = [(clusters[a], clusters[b]) for a, b in neighbouring_pairs(clusters, _MOVED_PROFILE)]
        pairs = [pair for pair in pairs if not settled.issuperset(pair) and 0.2 < pair[0].energy / pair[1].energy < 5]
        pairs = [pair for pair in pairs if pair[0].profile @ pair[1].profile > _SIMILAR_PROFILE or _take_turns(*pair)]
        comparisons = [(compare(*pair), *pair) for pair in pairs]
        settled, gone, new = set(clusters), set[Cluster](), []
        for comparison, first, second in sorted(comparisons, key=lambda item: item[0].distance):
            fits_one_template = comparison.is_close or _took_over(first, second, comparison)
            if fits_one_template and gone.isdisjoint((first, second)) and are_one(first, second, comparison):
                gone |= {first, second}
                new.append(_merged(first, second, comparison.shift))
        if not new:
            return clusters
        clusters = [cluster for cluster in clusters if cluster not in gone] + new
