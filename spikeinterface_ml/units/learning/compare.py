"""Comparing the templates of two clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numba import njit

from ...core.cached import cached_property
from ...signal.interpolation import delayed, parabola_peak
from ..window import Window
from .cluster import Cluster

# Tuned.
_MAX_SHIFT_MS = 0.7
# Keyframes count by both clusters' activity, smoothed so that clusters that only follow each other still meet.
_ACTIVITY_DECAY = 0.2  # from each keyframe to the next


@dataclass(frozen=True)
class Comparison:
    """Two templates at the keyframes when both fired, on their shared channels, the second moved onto the first."""

    shift: float
    first: np.ndarray
    second: np.ndarray

    @cached_property
    def distance(self) -> float:
        """In units of the noise."""
        return float(np.linalg.norm(self.first - self.second))

    @cached_property
    def similarity(self) -> float:
        """The cosine of the angle between them."""
        sizes = np.linalg.norm(self.first) * np.linalg.norm(self.second)
        return float((self.first * self.second).sum() / max(sizes, 1e-9))

    @property
    def sizes(self) -> list[float]:
        """In units of the noise, the smaller first."""
        return sorted([float(np.linalg.norm(self.first)), float(np.linalg.norm(self.second))])

    @property
    def shape_distance(self) -> float:
        """From the smaller one to the other at its best amplitude."""
        return self.sizes[0] * max(1 - max(self.similarity, 0) ** 2, 0) ** 0.5

    @property
    def shape_difference(self) -> np.ndarray:
        """From the first to the second, without the part that another amplitude explains."""
        middle = (self.first + self.second) / np.linalg.norm(self.first + self.second)
        difference = self.second - self.first
        return difference - (difference * middle).sum() * middle


def _activity(cluster: Cluster) -> np.ndarray:
    shares = cluster.keyframe_counts / cluster.count
    keyframes = np.arange(len(shares))
    return _ACTIVITY_DECAY ** np.abs(keyframes[:, None] - keyframes) @ shares


def _template_during(cluster: Cluster, keyframe_weights: np.ndarray) -> np.ndarray:
    drift = keyframe_weights.astype(np.float32) @ cluster.drift.reshape(len(keyframe_weights), -1)
    return cluster.denoised + drift.reshape(cluster.drift.shape[1:]) @ cluster.basis


@njit(cache=True, nogil=True)
def _diagonal_sums(square: np.ndarray, reach: int) -> np.ndarray:
    """From `reach` below the main diagonal to `reach` above it."""
    sums = np.zeros(2 * reach + 1)
    for row in range(len(square)):
        for column in range(max(row - reach, 0), min(row + reach + 1, len(square))):
            sums[column - row + reach] += square[row, column]
    return sums


class Alignment(NamedTuple):
    shift: float
    dot: float  # the dot product at that shift


def align(fixed: np.ndarray, moving: np.ndarray, reach: int) -> Alignment:
    """By the delay, between samples, that makes `moving` most like `fixed`."""
    dots = _diagonal_sums(moving.T @ fixed, reach + 1)
    best = 1 + int(dots[1:-1].argmax())
    before, at, after = dots[best - 1 : best + 2]
    offset = float(parabola_peak(before, at, after))
    return Alignment(shift=best - reach - 1 + offset, dot=at + (after - before) * offset / 4)


def compare_as_matched(fixed: np.ndarray, moving: np.ndarray, window: Window) -> Comparison:
    """On the samples that a template is scored on, at the best shift. Both are on the same channels."""
    shift = align(fixed, moving, window.samples(_MAX_SHIFT_MS)).shift
    is_compared = np.zeros(fixed.shape[1], np.float32)
    is_compared[window.matched] = 1
    return Comparison(shift, first=fixed * is_compared, second=delayed(moving, shift) * is_compared)


def compare(first: Cluster, second: Cluster) -> Comparison:
    extent = first.extent
    weights = _activity(first) * _activity(second)
    weights = weights / weights.sum()
    moving = extent.move(_template_during(second, weights), from_channel=second.channel, to_channel=first.channel)
    is_shared = (extent.support[first.channel][:, None] == extent.support[second.channel]).any(axis=1)
    fixed = _template_during(first, weights) * is_shared[:, None]
    return compare_as_matched(fixed, moving, extent.window)


def overlaps_of(footprints: np.ndarray, support: np.ndarray) -> scipy.sparse.csr_array:
    """The dot product of each pair of (footprints, slots) sizes. Most pairs share no channel, and are left out."""
    count, slots = support.shape
    by_channel = scipy.sparse.csr_array(
        (footprints.ravel(), support.ravel(), slots * np.arange(count + 1)), shape=(count, support.max(initial=0) + 1)
    ).copy()
    by_channel.eliminate_zeros()  # as in unused slots
    return (by_channel @ by_channel.T).sorted_indices()


def footprint_overlaps(clusters: list[Cluster]) -> scipy.sparse.csr_array:
    """The cosines between their footprints. There must be at least one."""
    support = clusters[0].extent.support[[cluster.channel for cluster in clusters]]
    return overlaps_of(np.array([cluster.footprint for cluster in clusters]), support)


def neighbouring_pairs(clusters: list[Cluster], *, min_overlap: float) -> list[tuple[Cluster, Cluster]]:
    """Those whose footprints have more than that cosine, with the busier one first."""
    if not clusters:
        return []
    by_count = sorted(clusters, key=lambda cluster: -cluster.count)
    rows, columns = (footprint_overlaps(by_count) > min_overlap).nonzero()
    return [(by_count[row], by_count[column]) for row, column in zip(rows, columns) if row < column]
