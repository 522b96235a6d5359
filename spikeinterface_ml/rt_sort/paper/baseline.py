"""The paper's amplitudes: the raw signal less each block's median, over the noise of the previous 50 ms."""

import numpy as np

from ...signal.noise_scale import NORMAL_MEDIAN_SIZE
from ..medians import known_medians

BASELINE_MS = 50
_BLOCK_MS = 5  # the paper's
_NOISE_FLOOR = 0.05  # of the filtered signal's noise, for flat stretches


class _BlockCentring:
    """Subtracts each block's own median. A block must be whole first, so the output is one block late."""

    def __init__(self, block: int, *, channels: int) -> None:
        self._block = block
        self._waiting = np.empty((0, channels))
        self._centred = np.zeros((block, channels))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        waiting = np.concatenate([self._waiting, values])
        whole, self._waiting = np.split(waiting, [len(waiting) // self._block * self._block])
        blocks = whole.reshape(-1, self._block, whole.shape[1])
        centred = blocks - known_medians(blocks.swapaxes(1, 2))[:, None]
        ready, self._centred = np.split(np.concatenate([self._centred, centred.reshape(whole.shape)]), [len(values)])
        return ready


class RunningBaseline:
    """Its output is `delay` samples late."""

    def __init__(self, rate_hz: float, gains: np.ndarray) -> None:
        self.delay = round(_BLOCK_MS * rate_hz / 1000)
        self._centring = _BlockCentring(self.delay, channels=len(gains))
        self._gains = gains
        self._period = np.zeros((round(BASELINE_MS * rate_hz / 1000), len(gains)))
        self._filled = 0
        self._noise = np.full(len(gains), np.inf)  # so amplitudes are 0 until the first period is complete

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        values = self._centring(raw * self._gains)
        amplitudes = np.empty(raw.shape, np.float32)
        start = 0
        while start < len(values):
            part = values[start : start + len(self._period) - self._filled]
            part = np.where(np.isfinite(part), part, 0)
            amplitudes[start : start + len(part)] = part / self._noise
            self._remember(part)
            start += len(part)
        return amplitudes

    def without_delay(self, raw: np.ndarray) -> np.ndarray:
        """For a signal that ends here."""
        missing = np.full((self.delay, raw.shape[1]), np.nan, np.float32)
        return self(np.concatenate([raw, missing]))[self.delay :]

    def _remember(self, part: np.ndarray) -> None:
        self._period[self._filled : self._filled + len(part)] = part
        self._filled += len(part)
        if self._filled < len(self._period):
            return
        self._filled = 0
        deviation = known_medians(np.abs(self._period).T)
        self._noise = np.maximum(deviation / NORMAL_MEDIAN_SIZE, _NOISE_FLOOR)
