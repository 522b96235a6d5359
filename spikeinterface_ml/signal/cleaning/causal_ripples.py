"""Subtracting ripples as the signal arrives: each frame of one is predicted from the few milliseconds before it."""

import numpy as np
from numba import njit

from ..history import History

# All tuned.
_PAST_FRAMES = 7
_MIN_LOUD_FRAMES = 6
_LOUD_POWER = 1.5**2
_PARTS_OF_A_FRAME = 2  # the fit is to their means, which have little noise and little of any spike
_FREQUENCIES_HZ = np.geomspace(110, 500, 24)
_MIN_PURITY = 0.9  # the share of those means' power that the fit explains
_SPIKE_SIZE = 0.8  # in such a mean
_FIT_ROUNDS = 3


@njit(cache=True, nogil=True)
def _find_loud(powers: np.ndarray) -> np.ndarray:
    """Where a ripple may be going on, as flat indices into the frames that follow the first _PAST_FRAMES."""
    counts = np.zeros((len(powers) - _PAST_FRAMES, powers.shape[1]), np.int32)
    for index in range(len(counts)):
        for earlier in range(index, index + _PAST_FRAMES):
            for channel in range(powers.shape[1]):
                counts[index, channel] += powers[earlier, channel] > np.float32(_LOUD_POWER)
    return np.flatnonzero(counts >= _MIN_LOUD_FRAMES)


def _median_sizes(values: np.ndarray) -> np.ndarray:
    """Of each column, which has an even length. Several times as fast as `np.median` on so few."""
    sizes = np.sort(np.abs(values), axis=0)
    return (sizes[len(sizes) // 2 - 1] + sizes[len(sizes) // 2]) / 2


def _clipped(values: np.ndarray, limit: float) -> np.ndarray:
    return np.minimum(np.maximum(values, -limit), limit)


class RipplePredictor:
    """Fits a sine wave whose size and phase change steadily. It takes up to `room` frames at a time."""

    def __init__(self, *, rate_hz: float, frame: int, room: int) -> None:
        self._frame = frame
        past = _PAST_FRAMES * frame
        self._traces = History(past, room=room * frame)
        self._powers = History(_PAST_FRAMES, room=room)

        times_s = (np.arange(past + frame) - past) / rate_hz
        waves = np.exp(2j * np.pi * np.outer(_FREQUENCIES_HZ, times_s))
        waves = np.stack([waves, waves * times_s * 100], axis=2)
        bases = np.concatenate([waves.real, waves.imag], axis=2)  # (frequencies, samples, 4)
        parts = np.arange(past) * _PARTS_OF_A_FRAME // frame
        self._averaging = (np.eye(parts.max() + 1)[parts] / np.bincount(parts)).T.astype(np.float32)
        fitted = self._averaging @ bases[:, :past]
        solving = np.linalg.pinv(fitted)
        self._projections = (fitted @ solving).astype(np.float32)
        self._steady_projections = (fitted[..., ::2] @ np.linalg.pinv(fitted[..., ::2])).astype(np.float32)
        self._predictions = (bases[:, past:] @ solving).astype(np.float32)

    def subtract(self, traces: np.ndarray, powers: np.ndarray) -> bool:
        """In place, from the signal's next frames. Returns whether there were any ripples."""
        heard = self._traces.prepend_to(traces)
        loud = _find_loud(self._powers.prepend_to(powers))
        if not len(loud):
            return False
        indices, channels = np.divmod(loud, traces.shape[1])
        has_ripples = False
        for index in set(indices.tolist()):
            start = index * self._frame
            loud_channels = channels[indices == index]
            wave = self._predict(heard[start : start + _PAST_FRAMES * self._frame, loud_channels])
            if wave is not None:
                traces[start : start + self._frame, loud_channels] -= wave
                has_ripples = True
        return has_ripples

    def _predict(self, past: np.ndarray) -> np.ndarray | None:
        """The next frame of (samples, loud channels) traces; None if they do not oscillate."""
        means = self._averaging @ past
        sizes = _median_sizes(means)
        pilot = _clipped(means[:, sizes.argmax()], 2 * sizes.max())
        best = int((self._steady_projections @ pilot @ pilot).argmax())
        cleaned = means
        for _ in range(_FIT_ROUNDS):
            fit = self._projections[best] @ cleaned
            cleaned = fit + _clipped(means - fit, _SPIKE_SIZE)
        is_pure = _median_sizes(means - fit) ** 2 < (1 - _MIN_PURITY) * sizes**2
        if 2 * np.count_nonzero(is_pure) <= len(is_pure):
            return None
        return self._predictions[best] @ cleaned * is_pure
