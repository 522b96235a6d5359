"""Keeping the spikes that fit poorly only because many cells fire at once, as in a network burst.

There, no spike's neighbours are all subtracted, so what is left around it says little about its own fit.
"""

from typing import Any, NamedTuple

import numpy as np

from .compiler import kernel
from .packed import STRONG_SHARE, PackedBank

# Tuned. A channel's crowd is the number of other templates' well-fitting spikes there, each fading with time.
_MIN_CROWD = 1.0
_MIN_GAIN_OVER_UNREST = 45.0  # the gain that a spike would have if all that is left around it were noise

_FADING_COUNT = np.dtype([("count", "f8"), ("time", "f8")])


class Crowds(NamedTuple):
    strong_channels: np.ndarray  # (templates, slots): the main one, the other strong ones, and the spare one
    on_channels: np.ndarray  # a fading count for each
    of_templates: np.ndarray  # likewise

    @staticmethod
    def of(bank: PackedBank) -> "Crowds":
        spare = len(bank.weights) - 1
        is_strong = bank.slot_share[:, :-1] > STRONG_SHARE
        is_strong[:, 0] = True
        return Crowds(
            strong_channels=np.where(is_strong, bank.support, spare),
            on_channels=np.zeros(spare + 1, _FADING_COUNT),
            of_templates=np.zeros(len(is_strong), _FADING_COUNT),
        )

    def extended(self, extra: PackedBank) -> "Crowds":
        added = Crowds.of(extra)
        return self._replace(
            strong_channels=np.concatenate([self.strong_channels, added.strong_channels]),
            of_templates=np.concatenate([self.of_templates, added.of_templates]),
        )

    def clear(self) -> None:
        self.on_channels[:] = 0
        self.of_templates[:] = 0


@kernel
def _faded(counts: np.ndarray, index: int, time: float, fading: float) -> float:
    return counts[index].count * np.exp(-max(time - counts[index].time, 0.0) / fading)


@kernel
def _count_spike(counts: np.ndarray, index: int, time: float, fading: float) -> None:
    counts[index].count = _faded(counts, index, time, fading) + 1
    counts[index].time = time


@kernel
def is_sound_in_crowd(crowds: Crowds, spike: Any, fading: float) -> bool:
    """For a signal's next FINAL_SPIKE. `fading` is in samples."""
    channels = crowds.strong_channels[spike.template]
    crowd = _faded(crowds.on_channels, channels[0], spike.time, fading)
    crowd -= _faded(crowds.of_templates, spike.template, spike.time, fading)
    if spike.fits_well:
        _count_spike(crowds.of_templates, spike.template, spike.time, fading)
        for channel in channels:
            if channel < len(crowds.on_channels) - 1:
                _count_spike(crowds.on_channels, channel, spike.time, fading)
    noise_energy = max(spike.residual_sd**2 / 2, 1e-9)
    unrest = 1 + max(spike.residual_energy, 0.0) / noise_energy
    return crowd > _MIN_CROWD and spike.gain > _MIN_GAIN_OVER_UNREST * unrest and not spike.is_overshadowed
