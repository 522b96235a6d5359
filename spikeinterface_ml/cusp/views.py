"""What the default network sees of any probe: a channel, the mean around it, and its surroundings.

The slow band is shared over long distances, so the part of it that the surroundings predict is subtracted.
"""

import numpy as np
from numba import njit

from ..core import simd
from ..signal.geometry import Layout

VIEWS = 3
NEAR_UM, MOST_NEAR = 42.0, 9
_FAR_UM, _MOST_FAR = (75.0, 220.0), 20
_RIDGE = 0.1


@njit(cache=True, nogil=True)
def _mix(
    bands: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    channels: np.ndarray,
    out: np.ndarray,
) -> None:
    length = out.shape[3]
    for event in range(len(starts)):
        channel = channels[event]
        for plane in range(4):
            for time in range(0, length, simd.LANES):
                own, near, far = simd.zeros(), simd.zeros(), simd.zeros()
                for index in range(sources.shape[1]):
                    row = plane * bands.shape[1] + sources[channel, index]
                    values = simd.load(bands, row * bands.shape[2] + starts[event] + time)
                    at = ((channel * 2 + plane // 2) * sources.shape[1] + index) * VIEWS
                    own = simd.multiply_add(values, simd.repeat(weights, at), own)
                    near = simd.multiply_add(values, simd.repeat(weights, at + 1), near)
                    far = simd.multiply_add(values, simd.repeat(weights, at + 2), far)
                to = (event * 4 + plane) * VIEWS * length + time
                simd.store(out, to, own)
                simd.store(out, to + length, near)
                simd.store(out, to + 2 * length, far)


def _surroundings(distances_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel, some channels spread over the far ring, and which entries are real."""
    ring = np.where((distances_um >= _FAR_UM[0]) & (distances_um <= _FAR_UM[1]), distances_um, np.inf)
    counts = np.isfinite(ring).sum(axis=1, keepdims=True)
    rank = np.arange(min(_MOST_FAR, max(1, counts.max())))
    picks = (rank * np.maximum(counts / len(rank), 1)).astype(int)
    return np.take_along_axis(np.argsort(ring, axis=1, kind="stable"), picks, axis=1), rank < counts


class Views:
    def __init__(self, bands: np.ndarray, slow: np.ndarray, slow_noise: np.ndarray, layout: Layout) -> None:
        """`slow` is a (channels, samples) sample of the slow band."""
        self._bands, count = bands, len(layout)
        near = layout.neighbours(NEAR_UM, MOST_NEAR)
        far, is_far = _surroundings(layout.distances_um)
        own = np.eye(1, near.shape[1]).repeat(count, axis=0)
        mean = (near < count) / (near < count).sum(axis=1, keepdims=True)
        near = near.clip(max=count - 1)
        self._sources = np.concatenate([near, far], axis=1)

        # Clipped, so that the complex spikes themselves are not what gets predicted.
        limit = 2.5 * slow_noise[:, None]
        slow = slow.clip(-limit, limit)
        covariance = slow @ slow.T / slow.shape[1]
        among = covariance[far[:, :, None], far[:, None, :]] * (is_far[:, :, None] & is_far[:, None, :])
        among += (_RIDGE * slow_noise**2)[:, None, None] * np.eye(far.shape[1], dtype=np.float32)
        wanted = covariance[far[:, :, None], near[:, None, :]] @ np.stack([own, mean], axis=2) * is_far[:, :, None]
        predicted = np.linalg.solve(among, wanted)

        weights = np.zeros((count, 2, self._sources.shape[1], VIEWS), np.float32)
        inner, outer = weights[:, :, : near.shape[1]], weights[:, :, near.shape[1] :]
        inner[..., 0], inner[..., 1] = own[:, None], mean[:, None]
        outer[:, 0, :, 2] = is_far / is_far.sum(axis=1, keepdims=True).clip(1)
        outer[:, 1, :, :2], outer[:, 1, :, 2] = -predicted, predicted[:, :, 1]
        self._weights = weights

    def cut(self, starts: np.ndarray, channels: np.ndarray, length: int) -> np.ndarray:
        """(events, 4 planes, 3 views, length) windows."""
        out = np.empty((len(starts), 4, VIEWS, simd.padded(length)), np.float32)
        starts = starts.astype(np.int64).clip(0, self._bands.shape[2] - out.shape[3])
        _mix(self._bands, self._sources, self._weights, starts, channels.astype(np.int64), out)
        return out[..., :length]
