"""Two cells whose shapes are so close that a few hundred spikes show no sure dip between them.

They still fit two modes as narrow as the noise far better than one wide one, and they fire side by side. A cell that
drifts can form such modes too, but stays in each for long.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...core.spike_trains import mixing

# All tuned. Places are in units of the noise.
_MIN_SPIKES = 100
_MAX_OFFSET = 6.0  # from the median; missed collisions lie further out
_ROUNDS = 20
_MAX_SPREAD = 1.2
_MIN_DISTANCE = 3.0  # in spreads; the halves of an evenly filled range lie closer
_MIN_SHARE = 0.25  # a smaller mode may be the tail of the other
_MIN_GAIN = 12.0  # twice the log-likelihood ratio; one wide mode reaches it in under one case in a hundred
_MIN_MIXING = 0.6  # the changes from one mode to the other, over those of chance


class _Modes(NamedTuple):
    """Two Gaussians of one spread."""

    means: np.ndarray
    shares: np.ndarray
    spread: float

    def log_densities(self, places: np.ndarray) -> np.ndarray:
        """(2, places), less a constant."""
        deviations = (places - self.means[:, None]) / self.spread
        return np.log(self.shares[:, None] / self.spread) - deviations**2 / 2


def _fit_modes(places: np.ndarray) -> _Modes:
    in_second = expit(places - places.mean())
    for _ in range(_ROUNDS):
        weights = np.array([1 - in_second, in_second])
        means = weights @ places / weights.sum(axis=1)
        variance = (weights * (places - means[:, None]) ** 2).sum() / len(places)
        modes = _Modes(means, shares=weights.mean(axis=1), spread=np.sqrt(variance + 1e-9))
        first, second = modes.log_densities(places)
        in_second = expit(second - first)
    return modes


def _are_narrow_and_sure(modes: _Modes, places: np.ndarray) -> bool:
    as_two = np.logaddexp(*modes.log_densities(places)).sum()
    as_one = -len(places) * (np.log(places.std()) + 0.5)
    true_spread = max(modes.spread, 1.0)  # only chance makes a mode narrower than the noise
    return bool(
        modes.spread < _MAX_SPREAD
        and np.ptp(modes.means) > _MIN_DISTANCE * true_spread
        and modes.shares.min() > _MIN_SHARE
        and 2 * (as_two - as_one) > _MIN_GAIN
    )


def find_close_cells(places: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Which spikes are the second cell's, from their places along one change of shape; None if there is one cell."""
    inliers = places[np.abs(places - np.median(places)) < _MAX_OFFSET].astype(float)
    if len(inliers) < _MIN_SPIKES or inliers.std() < _MIN_DISTANCE / 2:
        return None
    modes = _fit_modes(inliers)
    if not _are_narrow_and_sure(modes, inliers):
        return None
    sides = modes.log_densities(places).argmax(axis=0) == 1
    return sides if mixing(times, is_second=sides) > _MIN_MIXING else None
