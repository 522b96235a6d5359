"""A template's change over the keyframes, from a few noisy spikes at some of them.

Each size, of one drift shape on one channel, is a Gaussian process over the keyframes. Where the tissue is seen to
move, it starts from what interpolation between the channels predicts, and is smooth in the shift. Otherwise it is a
random walk in time. So a busy cell is measured, and a slow or silent one is carried along.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..keyframes import Keyframes
from .kriging import Kriging

# All tuned.
_SMOOTH_OVER_UM = 15.0
# A size may change by one of these shares of its scale, whichever the cell's own spikes make the likeliest. Its scale
# also counts the other shapes on its channel, and the main channel.
_CHANGE_SHARES = np.array([0.0, 0.03, 0.06, 0.12, 0.25, 0.5])
_CHANNEL_SHARE = 0.1
_MAIN_CHANNEL_SHARE = 0.02
# The variance of a size in one spike: the noise and distant cells, and the spread of the amplitudes.
_NOISE_VARIANCE = 1.3
_AMPLITUDE_SPREAD = 0.12


def _squared_scales(sizes: np.ndarray) -> np.ndarray:
    channel_energies = (sizes**2).sum(axis=1, keepdims=True)
    return sizes**2 + _CHANNEL_SHARE * channel_energies + _MAIN_CHANNEL_SHARE * channel_energies.max()


@dataclass(frozen=True)
class DriftModel:
    keyframes: Keyframes
    kriging: Kriging

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Between keyframes, apart from a constant."""
        distances = np.abs(self.keyframes.values[:, None] - self.keyframes.values)
        if self.keyframes.field.moves:
            return np.exp(-0.5 * (distances / _SMOOTH_OVER_UM) ** 2)
        return -0.5 * distances / distances.max()

    def _predicted(self, sizes: np.ndarray, main_channel: int, shares: np.ndarray) -> np.ndarray:
        """By the motion alone."""
        if not self.keyframes.field.moves:
            return np.zeros((len(shares), *sizes.shape))
        shifts_um = self.keyframes.values
        moved = self.kriging.moved(sizes, main_channel, shifts_um - shares @ shifts_um)
        return moved - np.tensordot(shares, moved, 1)

    def fit(self, sizes: np.ndarray, changes: np.ndarray, counts: np.ndarray, *, main_channel: int) -> np.ndarray:
        """Smooths and extends the (keyframes, support, rank) changes from the mean's (support, rank) sizes."""
        shares = counts / counts.sum()
        predicted = self._predicted(sizes, main_channel, shares)
        centring = np.eye(len(counts)) - shares  # the changes are from the mean of the spikes
        covariance = centring @ self._covariance @ centring.T

        # Along these axes, the measurements are independent of each other.
        roots = np.sqrt(counts)
        variances, axes = np.linalg.eigh(roots[:, None] * covariance * roots)
        projection = roots[:, None] * axes
        measured = projection.T @ (changes - predicted).reshape(len(counts), -1)

        noise = (_NOISE_VARIANCE + (_AMPLITUDE_SPREAD * sizes) ** 2).ravel()
        priors = _CHANGE_SHARES[:, None, None] ** 2 * _squared_scales(sizes).ravel()
        totals = noise + priors * variances.clip(0)[:, None]
        best = (measured**2 / totals + np.log(totals)).sum(axis=(1, 2)).argmin()
        corrections = covariance @ projection @ (priors[best] / totals[best] * measured)
        return (predicted + corrections.reshape(predicted.shape)).astype(np.float32)
