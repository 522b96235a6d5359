"""The paper's amplitudes: the raw signal less the median of the previous 50 ms, over that period's noise."""

import numpy as np

from ...signal.noise_scale import NORMAL_MEDIAN_SIZE

BASELINE_MS = 50
_NOISE_FLOOR = 0.05  # of the filtered signal's noise, for flat stretches


class RunningBaseline:
    def __init__(self, rate_hz: float, gains: np.ndarray) -> None:
        self._gains = gains
        self._period = np.zeros((round(BASELINE_MS * rate_hz / 1000), len(gains)))
        self._filled = 0
        self._level = np.zeros(len(gains))
        self._noise = np.full(len(gains), np.inf)  # so amplitudes are 0 until the first period is complete

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        amplitudes = np.empty(raw.shape, np.float32)
        start = 0
        while start < len(raw):
            part = raw[start : start + len(self._period) - self._filled] * self._gains
            part = np.where(np.isfinite(part), part, self._level)
            amplitudes[start : start + len(part)] = (part - self._level) / self._noise
            self._remember(part)
            start += len(part)
        return amplitudes

    def _remember(self, part: np.ndarray) -> None:
        self._period[self._filled : self._filled + len(part)] = part
        self._filled += len(part)
        if self._filled == len(self._period):
            self._filled = 0
            self._level = np.median(self._period, axis=0)
            deviation = np.median(np.abs(self._period - self._level), axis=0)
            self._noise = np.maximum(deviation / NORMAL_MEDIAN_SIZE, _NOISE_FLOOR)
