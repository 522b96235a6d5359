"""What the default network sees of any probe: a channel, the mean around it, and its surroundings.

The slow band is shared over long distances, so the part of it that the surroundings predict is subtracted.
The shipped network was trained on views with the values below.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..core import simd
from ..signal.geometry import Layout

PLANES = 4
VIEWS = 3
CENTRE = 0
_NEAR_MEAN = 1
_SURROUNDINGS = 2
# The index of a band, where there is one entry for each.
FAST = 0
SLOW = 1

_NEAR_UM = 42.0
_MAX_NEAR = 9
_RING_UM = (75.0, 220.0)
_MAX_IN_RING = 20
_RIDGE = 0.1  # of the noise's variance
_CLIP_SDS = 2.5  # so that the complex spikes themselves are not what gets predicted


def near_channels(layout: Layout) -> np.ndarray:
    return layout.neighbours(_NEAR_UM, _MAX_NEAR)


class _Mixing(NamedTuple):
    sources: np.ndarray  # (channels, sources): the near channels, then those of the ring
    weights: np.ndarray  # (channels, 2 bands, sources, views)


@njit(cache=True, nogil=True)
def _mix(planes: np.ndarray, mixing: _Mixing, starts: np.ndarray, channels: np.ndarray, out: np.ndarray) -> None:
    sources, weights = mixing
    length = out.shape[3]
    for event in range(len(starts)):
        channel = channels[event]
        for plane in range(PLANES):
            band = plane // 2
            for time in range(0, length, simd.LANES):
                centre = near_mean = surroundings = simd.zeros()
                for index in range(sources.shape[1]):
                    row = plane * planes.shape[1] + sources[channel, index]
                    values = simd.load(planes, row * planes.shape[2] + starts[event] + time)
                    at = ((channel * 2 + band) * sources.shape[1] + index) * VIEWS
                    centre = simd.multiply_add(values, simd.repeat(weights, at + CENTRE), centre)
                    near_mean = simd.multiply_add(values, simd.repeat(weights, at + _NEAR_MEAN), near_mean)
                    surroundings = simd.multiply_add(values, simd.repeat(weights, at + _SURROUNDINGS), surroundings)
                to = (event * PLANES + plane) * VIEWS * length + time
                simd.store(out, to + CENTRE * length, centre)
                simd.store(out, to + _NEAR_MEAN * length, near_mean)
                simd.store(out, to + _SURROUNDINGS * length, surroundings)


class _Ring(NamedTuple):
    """For each channel, some channels spread over its surroundings."""

    channels: np.ndarray
    is_real: np.ndarray


def _ring(distances_um: np.ndarray) -> _Ring:
    inner_um, outer_um = _RING_UM
    in_ring_um = np.where((distances_um >= inner_um) & (distances_um <= outer_um), distances_um, np.inf)
    counts = np.isfinite(in_ring_um).sum(axis=1, keepdims=True)
    ranks = np.arange(min(_MAX_IN_RING, max(1, counts.max())))
    spread_ranks = (ranks * np.maximum(counts / len(ranks), 1)).astype(int)
    nearest_first = np.argsort(in_ring_um, axis=1, kind="stable")
    return _Ring(channels=np.take_along_axis(nearest_first, spread_ranks, axis=1), is_real=ranks < counts)


def _predictors(
    ring: _Ring, near: np.ndarray, near_weights: np.ndarray, slow: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(channels, ring, 2): the ridge regression of the slow band's first two views on the ring's channels."""
    limit = _CLIP_SDS * noise[:, None]
    slow = slow.clip(-limit, limit)
    covariance = slow @ slow.T / slow.shape[1]
    both_real = ring.is_real[:, :, None] & ring.is_real[:, None, :]
    within_ring = covariance[ring.channels[:, :, None], ring.channels[:, None, :]] * both_real
    within_ring += (_RIDGE * noise**2)[:, None, None] * np.eye(ring.channels.shape[1], dtype=np.float32)
    with_views = covariance[ring.channels[:, :, None], near[:, None, :]] @ near_weights * ring.is_real[:, :, None]
    return np.linalg.solve(within_ring, with_views)


class Views:
    def __init__(self, planes: np.ndarray, layout: Layout, *, slow_sample: np.ndarray, slow_noise: np.ndarray) -> None:
        """`slow_sample` is (channels, samples) of the slow band."""
        count = len(layout)
        near = near_channels(layout)
        is_near = near < count
        near = near.clip(max=count - 1)
        near_weights = np.zeros((*near.shape, 2))
        near_weights[:, 0, CENTRE] = 1
        near_weights[:, :, _NEAR_MEAN] = is_near / is_near.sum(axis=1, keepdims=True)
        ring = _ring(layout.distances_um)
        predictors = _predictors(ring, near, near_weights, slow_sample, slow_noise)

        sources = np.concatenate([near, ring.channels], axis=1)
        weights = np.zeros((count, 2, sources.shape[1], VIEWS), np.float32)
        of_near, of_ring = np.split(weights, [near.shape[1]], axis=2)
        of_near[..., :_SURROUNDINGS] = near_weights[:, None]
        of_ring[:, FAST, :, _SURROUNDINGS] = ring.is_real / ring.is_real.sum(axis=1, keepdims=True).clip(1)
        of_ring[:, SLOW, :, :_SURROUNDINGS] = -predictors
        of_ring[:, SLOW, :, _SURROUNDINGS] = predictors[:, :, _NEAR_MEAN]
        self._planes = planes
        self._mixing = _Mixing(sources, weights)

    def cut(self, starts: np.ndarray, channels: np.ndarray, length: int) -> np.ndarray:
        """(events, 4 planes, 3 views, length) windows."""
        out = np.empty((len(starts), PLANES, VIEWS, simd.padded(length)), np.float32)
        starts = starts.astype(np.int64).clip(0, self._planes.shape[2] - out.shape[3])
        _mix(self._planes, self._mixing, starts, channels.astype(np.int64), out)
        return out[..., :length]
