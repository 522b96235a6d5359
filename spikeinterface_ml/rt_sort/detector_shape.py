"""The detector's layers. Stored weights have these shapes: a change needs a new format version.

The network advances in steps of about 0.2 ms. Its weights are defined for six samples a step; for other rates the
first and last layers are resampled.
"""

from functools import cache

import numpy as np

from ..core.storage import Arrays, expect
from ..signal.interpolation import lanczos

_STEPS_PER_S = 5000
GRID = 6  # the weights' samples in a step
FEATURES = 16
INPUT_STEPS = 3
HIDDEN = ((3, 1), (3, 2), (2, 4))  # taps and dilation
DELAY_STEPS = 3  # how far the network looks ahead


def step_samples(rate_hz: float) -> int:
    return max(2, round(rate_hz / _STEPS_PER_S))


@cache
def resampling(step: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from the input's samples to the weights' grid, and from that grid to the output's samples."""
    grid_in_samples = (np.arange(INPUT_STEPS * GRID) + 0.5) * step / GRID - 0.5
    distances = grid_in_samples[:, None] - np.arange(INPUT_STEPS * step)
    inward = lanczos(distances * min(1, GRID / step), lobes=2)
    inward = inward / inward.sum(axis=1, keepdims=True)
    samples_in_grid = (np.arange(step) + 0.5) * GRID / step - 0.5
    outward = np.array([np.interp(samples_in_grid, np.arange(GRID), row) for row in np.eye(GRID)]).T
    return inward.astype(np.float32), outward.astype(np.float32)


def check_weights(weights: Arrays) -> None:
    hidden = {f"hidden.{index}": (FEATURES, FEATURES, taps) for index, (taps, _) in enumerate(HIDDEN)}
    for name, shape in {"first": (FEATURES, INPUT_STEPS * GRID), **hidden, "last": (GRID, FEATURES)}.items():
        expect(weights[f"{name}.weight"], np.float32, shape)
        expect(weights[f"{name}.bias"], np.float32, shape[:1])
