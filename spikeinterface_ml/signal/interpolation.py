"""Values between samples."""

import numpy as np
from numba import njit
from numba.extending import register_jitable

TAPS = 8
PHASES = 16


@register_jitable
def lanczos(distance: np.ndarray | float, lobes: int = TAPS // 2) -> np.ndarray:
    return np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)


def _phase_kernels() -> np.ndarray:
    kernels = lanczos(np.arange(PHASES)[:, None] / PHASES - (np.arange(TAPS) - TAPS // 2 + 1))
    return (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)


# Row p weighs x[n - 3 : n + 5] to give x at n + p / PHASES.
PHASE_KERNELS = _phase_kernels()
_MAX_PEAK_OFFSET = 0.49  # a peak's time must round back to its sample


@njit(cache=True, nogil=True)
def _delay_matrix(length: int, samples: float) -> np.ndarray:
    matrix = np.zeros((length, length), np.float32)
    lobes = TAPS // 2
    for lag in range(int(np.floor(samples)) - lobes + 1, int(np.ceil(samples)) + lobes):
        weight = lanczos(lag - samples, lobes)
        for source in range(max(-lag, 0), min(length - lag, length)):
            matrix[source, source + lag] = weight
    return matrix


def delayed(waveforms: np.ndarray, samples: float) -> np.ndarray:
    """Waveforms moved later along their last axis."""
    return waveforms @ _delay_matrix(waveforms.shape[-1], float(samples))


def parabola_peak(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The offset from the middle of three samples to the extreme of the parabola through them."""
    curvature = before - 2 * peak + after
    return np.clip(0.5 * (before - after) / np.where(curvature == 0, np.inf, curvature), -0.5, 0.5)


def peak_offsets(traces: np.ndarray, samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """How far peaks of (samples, channels) traces lie from their nearest samples."""
    offsets = parabola_peak(traces[samples - 1, channels], traces[samples, channels], traces[samples + 1, channels])
    return offsets.clip(-_MAX_PEAK_OFFSET, _MAX_PEAK_OFFSET).astype(float)
