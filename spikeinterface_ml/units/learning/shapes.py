"""A mean waveform's few main shapes in time."""

from typing import NamedTuple

import numpy as np

from ..bank import DRIFT_RANK
from .arithmetic import add_scaled, dot, norm
from .compiler import kernel

# Derived: noise gives a mean of n spikes squared singular values up to (√slots + √samples)² / n.
_NOISE_FLOOR_SHARE = 0.8  # tuned: the share of that bound that is taken off
_LEAST_SHAPE_SHARE = 1e-5  # of the main shape's size; less is a rounding error, where there are few channels


class Shapes(NamedTuple):
    denoised: np.ndarray  # the mean, without the components that the noise of averaging would explain
    basis: np.ndarray  # (rank, samples). Drift changes how much of each a channel has.


@kernel
def main_shapes(mean: np.ndarray, count: float) -> Shapes:
    """Of a (support, samples) mean of that many spikes."""
    slots, samples = mean.shape
    exact = mean.astype(np.float64)
    spatial = np.linalg.eigh(exact @ exact.T)[1].T[::-1].copy()  # several times as fast as the SVD
    temporal = spatial @ exact
    floor = _NOISE_FLOOR_SHARE * (np.sqrt(slots) + np.sqrt(samples)) ** 2 / count

    shapes = Shapes(denoised=np.zeros_like(mean), basis=np.zeros((DRIFT_RANK, samples), np.float32))
    for rank, shape in enumerate(temporal):
        energy = dot(shape, shape)
        if rank < DRIFT_RANK and energy > (_LEAST_SHAPE_SHARE * norm(temporal[0])) ** 2:
            add_scaled(shapes.basis[rank], shape, 1 / np.sqrt(energy))
        if rank == 0 or energy > floor:
            kept_share = np.sqrt(1 - floor / energy) if rank else 1.0
            for slot in range(slots):
                add_scaled(shapes.denoised[slot], shape, kept_share * spatial[rank, slot])
    return shapes


def denoised_share(slots: int, samples: int) -> float:
    """The share of a waveform's noise that its main shapes keep."""
    return min(DRIFT_RANK * (slots + samples) / (slots * samples), 1.0)
