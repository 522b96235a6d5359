"""Single spikes and keyframes are kept as int16 in sixteenths of the noise, which bounds the memory of learning.

float16 would do as well, but NumPy converts it twenty times more slowly.
"""

import numpy as np

STEPS_PER_NOISE = 16.0
MAX_STEPS = 32767


def compact(values: np.ndarray) -> np.ndarray:
    steps = values * np.float32(STEPS_PER_NOISE)
    np.rint(steps, out=steps)
    return steps.clip(-MAX_STEPS, MAX_STEPS, out=steps).astype(np.int16)


def expand(steps: np.ndarray) -> np.ndarray:
    return steps * np.float32(1 / STEPS_PER_NOISE)
