"""Subtracting ripples as the signal arrives: each frame of one is predicted from the few milliseconds before it."""

import numpy as np

# All tuned.
PAST_FRAMES = 7
_MIN_LOUD_FRAMES = 6
_LOUD_POWER = 1.5**2
_PARTS_OF_A_FRAME = 2  # the fit is to their means, which have little noise and little of any spike
_FREQUENCIES_HZ = np.geomspace(110, 500, 24)
_MIN_PURITY = 0.9  # the share of those means' power that the fit explains
_SPIKE_SIZE = 0.8  # in such a mean
_FIT_ROUNDS = 3


class RipplePredictor:
    """Fits a sine wave whose size and phase change steadily."""

    def __init__(self, *, rate_hz: float, frame: int) -> None:
        self._frame = frame
        past = PAST_FRAMES * frame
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

    @staticmethod
    def loud_channels(powers: np.ndarray) -> np.ndarray:
        """For (PAST_FRAMES + frames, channels) powers: (frames, channels), where a ripple may be going on."""
        counts = np.cumsum(powers[:-1] > _LOUD_POWER, axis=0, dtype=np.int8)
        counts[PAST_FRAMES:] -= counts[:-PAST_FRAMES].copy()
        return counts[PAST_FRAMES - 1 :] >= _MIN_LOUD_FRAMES

    def predict(self, past: np.ndarray) -> np.ndarray | None:
        """The next frame of (samples, loud channels) traces; None if they do not oscillate."""
        means = self._averaging @ past
        pilot = means[:, np.median(np.abs(means), axis=0).argmax()]
        limit = 2 * np.median(np.abs(pilot))
        best = int((self._steady_projections @ pilot.clip(-limit, limit) @ pilot.clip(-limit, limit)).argmax())
        cleaned = means
        for _ in range(_FIT_ROUNDS):
            fit = self._projections[best] @ cleaned
            cleaned = fit + (means - fit).clip(-_SPIKE_SIZE, _SPIKE_SIZE)
        errors = np.median(np.abs(means - fit), axis=0)
        is_pure = errors**2 < (1 - _MIN_PURITY) * np.median(np.abs(means), axis=0) ** 2
        if is_pure.mean() <= 0.5:
            return None
        return self._predictions[best] @ cleaned * is_pure
