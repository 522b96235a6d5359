"""A mean waveform's few main shapes in time."""

from typing import NamedTuple

import numpy as np

from ..bank import DRIFT_RANK

# Derived: noise gives a mean of n spikes squared singular values up to (√slots + √samples)² / n.
_NOISE_FLOOR_SHARE = 0.8  # tuned: the share of that bound that is taken off
_LEAST_SHAPE_SHARE = 1e-5  # of the main shape's size; less is a rounding error, where there are few channels


class Shapes(NamedTuple):
    denoised: np.ndarray  # the mean, without the components that the noise of averaging would explain
    basis: np.ndarray  # (rank, samples). Drift changes how much of each a channel has.


def main_shapes(mean: np.ndarray, count: float) -> Shapes:
    """Of a (support, samples) mean of that many spikes."""
    slots, samples = mean.shape
    exact = mean.astype(float)
    spatial = np.linalg.eigh(exact @ exact.T).eigenvectors[:, ::-1]  # several times as fast as the SVD
    temporal = spatial.T @ exact
    energies = np.vecdot(temporal, temporal) + 1e-30
    floor = _NOISE_FLOOR_SHARE * (np.sqrt(slots) + np.sqrt(samples)) ** 2 / count
    kept_shares = np.sqrt(np.maximum(1 - floor / energies, 0))
    kept_shares[0] = 1

    rank = np.count_nonzero(energies[:DRIFT_RANK] > _LEAST_SHAPE_SHARE**2 * energies[0])
    basis = np.zeros((DRIFT_RANK, samples), np.float32)
    basis[:rank] = temporal[:rank] / np.sqrt(energies[:rank, None])
    return Shapes(denoised=(spatial * kept_shares @ temporal).astype(np.float32), basis=basis)


def denoised_share(slots: int, samples: int) -> float:
    """The share of a waveform's noise that its main shapes keep."""
    return min(DRIFT_RANK * (slots + samples) / (slots * samples), 1.0)
