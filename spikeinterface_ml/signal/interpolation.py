"""Values between samples."""

import numpy as np

TAPS = 8
PHASES = 16


def lanczos(distance: np.ndarray, lobes: int = TAPS // 2) -> np.ndarray:
    return np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)


def _phase_kernels() -> np.ndarray:
    kernels = lanczos(np.arange(PHASES)[:, None] / PHASES - (np.arange(TAPS) - TAPS // 2 + 1))
    return (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)


# Row p weighs x[n - 3 : n + 5] to give x at n + p / PHASES.
KERNELS = _phase_kernels()


def delayed(waveforms: np.ndarray, samples: float) -> np.ndarray:
    """Waveforms moved later along their last axis."""
    length = waveforms.shape[-1]
    weights = lanczos(np.arange(1 - length, length) - samples).astype(np.float32)
    return waveforms @ np.lib.stride_tricks.sliding_window_view(weights, length)[::-1].copy()


def parabola_peak(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The offset from the middle of three samples to the extreme of the parabola through them."""
    curvature = before - 2 * peak + after
    return np.clip(0.5 * (before - after) / np.where(curvature == 0, np.inf, curvature), -0.5, 0.5)
