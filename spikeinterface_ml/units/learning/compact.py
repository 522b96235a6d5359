"""Single spikes and keyframes are kept as int16 in sixteenths of the noise, which bounds the memory of learning.

float16 would do as well, but numba lacks it. NumPy converts either several times more slowly than these kernels.
"""

import numpy as np
from numba import njit

STEPS_PER_NOISE = 16.0
MAX_STEPS = 32767


@njit(cache=True, nogil=True)
def _to_steps(values: np.ndarray, steps: np.ndarray) -> None:
    for index in range(len(values)):
        rounded = np.rint(values[index] * np.float32(STEPS_PER_NOISE))
        steps[index] = np.int32(min(max(rounded, np.float32(-MAX_STEPS)), np.float32(MAX_STEPS)))


@njit(cache=True, nogil=True)
def _from_steps(steps: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(steps)):
        values[index] = np.float32(steps[index]) * np.float32(1 / STEPS_PER_NOISE)


def compact(values: np.ndarray) -> np.ndarray:
    steps = np.empty(values.shape, np.int16)
    _to_steps(np.ascontiguousarray(values, np.float32).ravel(), steps.ravel())
    return steps


def expand(steps: np.ndarray) -> np.ndarray:
    values = np.empty(steps.shape, np.float32)
    _from_steps(steps.ravel(), values.ravel())
    return values
