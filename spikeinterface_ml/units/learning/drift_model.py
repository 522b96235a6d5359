"""A template's change over the keyframes, from a few noisy spikes at some of them.

Each size, of one drift shape on one channel, is a Gaussian process over the keyframes. Where the tissue is seen to
move, it starts from what interpolation between the channels predicts, and is smooth in the shift. Otherwise it is a
random walk in time. So a busy cell is measured, and a slow or silent one is carried along.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..keyframes import Keyframes
from ..kriging import FOLLOWED_UM, Kriging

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


def _smoothed(sizes: np.ndarray, changes: np.ndarray, counts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The likeliest true values of (keyframes, sizes) changes, for that covariance between the keyframes."""
    # Along these axes, the measurements are independent of each other.
    roots = np.sqrt(counts)
    variances, axes = np.linalg.eigh(np.outer(roots, roots) * covariance)
    projection = roots[:, None] * axes
    measured = projection.T @ changes

    channel_energies = np.vecdot(sizes, sizes)[:, None]
    squared_scales = sizes**2 + _CHANNEL_SHARE * channel_energies + _MAIN_CHANNEL_SHARE * channel_energies.max()
    priors = np.outer(_CHANGE_SHARES**2, squared_scales)[:, None]
    totals = _NOISE_VARIANCE + (_AMPLITUDE_SPREAD * sizes.ravel()) ** 2 + priors * np.maximum(variances, 0)[:, None]
    best = (measured**2 / totals + np.log(totals)).sum(axis=(1, 2)).argmin()
    return covariance @ projection @ (priors[best] / totals[best] * measured)


def _are_out_of_reach(shifts_um: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which keyframes lie far from the unbroken run of shifts that holds most of a cluster's spikes."""
    fired = np.flatnonzero(shares)
    runs = np.split(fired, 1 + np.flatnonzero(np.diff(shifts_um[fired]) > FOLLOWED_UM))
    run = max(runs, key=lambda run: shares[run].sum())
    return (shifts_um < shifts_um[run[0]] - FOLLOWED_UM) | (shifts_um > shifts_um[run[-1]] + FOLLOWED_UM)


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
        unpredicted = (changes - predicted).reshape(len(counts), -1)
        corrections = _smoothed(sizes, unpredicted, counts, covariance)
        drift = (predicted + corrections.reshape(predicted.shape)).astype(np.float32)
        if self.keyframes.field.moves:
            # Where its cell has left its channels, a template is 0. Otherwise it would learn whichever cell is there.
            drift[_are_out_of_reach(self.keyframes.values, shares)] = -sizes
        return drift
