"""From the spikes of templates to those of units."""

import numpy as np
from numba import njit

from ..bank import BACKGROUND, Bank
from ..evidence import FitTallies
from .crowds import Crowds, are_sound_in_crowd
from .packed import PackedBank
from .rules import Rules
from .strangers import extended, mark_strangers, new_misfits


@njit(cache=True, nogil=True)
def _is_first_of_event(samples: np.ndarray, units: np.ndarray, last_samples: np.ndarray, refractory: int) -> np.ndarray:
    """Updates `last_samples`."""
    is_first = np.zeros(len(samples), np.bool_)
    for index in range(len(samples)):
        if samples[index] - last_samples[units[index]] >= refractory:
            is_first[index] = True
            last_samples[units[index]] = samples[index]
    return is_first


class UnitSpikes:
    """Keeps the spikes that fit well and belong to a unit, and only one where two of its templates took one event."""

    def __init__(self, bank: Bank, packed: PackedBank, rules: Rules, *, tallies: FitTallies | None = None) -> None:
        self._tallies = tallies
        self._packed = packed
        self._misfits = new_misfits(packed) if rules.shuns_strangers else None
        self._crowds = Crowds.of(packed)
        self._crowd_fading = rules.crowd_fading
        self._template_units = bank.units
        self._lags = bank.lags
        self._refractory = rules.refractory
        self._last_samples = np.full(bank.units.max(initial=0) + 1, -np.inf)

    def add_unit(self, unit: int, *, lag: int, extra: PackedBank, packed: PackedBank) -> None:
        """Its one template is `extra`, which is now the last of `packed`."""
        self._packed = packed
        self._misfits = None if self._misfits is None else extended(self._misfits, extra)
        self._crowds = self._crowds.extended(extra)
        self._template_units = np.append(self._template_units, unit)
        self._lags = np.append(self._lags, lag)
        self._last_samples = np.r_[self._last_samples, np.full(max(unit + 1 - len(self._last_samples), 0), -np.inf)]

    def start_segment(self) -> None:
        self._last_samples[:] = -np.inf
        self._crowds.clear()

    def __call__(self, spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples and units for a signal's next FINAL_SPIKEs. Only each unit's own are in order."""
        units = self._template_units[spikes["template"]]
        if self._crowd_fading:
            is_crowded = are_sound_in_crowd(self._crowds, spikes, self._crowd_fading)
        else:
            is_crowded = np.zeros(len(spikes), bool)
        is_reported = spikes["fits_well"] | is_crowded
        if self._misfits is not None:
            is_stranger = np.zeros(len(spikes), bool)
            mark_strangers(self._packed, self._misfits, spikes, is_crowded, is_stranger)
            is_reported &= ~is_stranger
        if self._tallies is not None:
            self._tallies.add(spikes, is_reported)
        is_reported &= units != BACKGROUND
        samples = (spikes["sample"] + self._lags[spikes["template"]])[is_reported]
        units = units[is_reported]
        is_first = _is_first_of_event(samples, units, self._last_samples, self._refractory)
        return samples[is_first], units[is_first]
