"""Keeping a cell that was never learnt out of the unit that it most resembles.

One poor fit says little, since a collision or a distant cell can spoil any spike. A *stranger* shows as many poor fits
that come between good ones. If all of a template's spikes fit worse, its own cell has changed, and they are kept.
"""

import numpy as np
from numba import njit

from ..bank import Bank

# All tuned. A spike's misfit is the energy that it leaves, plus the cost of its amplitude.
_RECENT_SPIKES = 24
_GOOD_RANK = 2  # the recent misfit with this many below it stands for the template's own cell
_MIN_POOR_SPIKES = 6  # of the recent ones, for a stranger
# A poor fit exceeds that misfit by a factor, plus some standard deviations of the noise's, plus a share of the energy.
_POOR_FACTOR = 3.0
_POOR_NOISE_SDS = 6.0
_POOR_ENERGY_SHARE = 0.02


@njit(cache=True, nogil=True)
def _find_strangers(spikes: np.ndarray, precisions: np.ndarray, recent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Updates the last two."""
    is_stranger = np.zeros(len(spikes), np.bool_)
    for index, spike in enumerate(spikes):
        if not spike.fits_well:
            continue
        template = spike.template
        misfit = spike.residual_energy + precisions[template] * (spike.amplitude - 1) ** 2
        if spike.is_alone:
            recent[template, counts[template] % _RECENT_SPIKES] = misfit
            counts[template] += 1
        margin = _POOR_NOISE_SDS * spike.residual_sd + _POOR_ENERGY_SHARE * spike.energy
        if misfit < margin:  # nearly all, and quick to find out
            continue
        limit = margin + _POOR_FACTOR * max(np.sort(recent[template])[_GOOD_RANK], 0.0)
        is_stranger[index] = misfit > limit and (recent[template] > limit).sum() >= _MIN_POOR_SPIKES
    return is_stranger


class Strangers:
    def __init__(self, bank: Bank) -> None:
        self._precisions = bank.amplitude_spread**-2
        self._recent = np.repeat(bank.typical_residual[:, None], _RECENT_SPIKES, axis=1)
        self._counts = np.zeros(len(bank), np.int64)

    def __call__(self, spikes: np.ndarray) -> np.ndarray:
        """Which of a signal's next FINAL_SPIKEs are another cell's."""
        return _find_strangers(spikes, self._precisions, self._recent, self._counts)
