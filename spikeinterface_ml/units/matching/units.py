"""From the spikes of templates to those of units."""

from typing import Any, NamedTuple

import numpy as np

from ..bank import BACKGROUND, Bank
from ..evidence import FitTallies
from .compiler import entry_kernel, kernel
from .crowds import Crowds, is_sound_in_crowd
from .packed import PackedBank
from .rules import Rules
from .strangers import Misfits, extended, is_stranger, is_stranger_in_crowd, new_misfits


class _Memory(NamedTuple):
    templates: np.ndarray  # of the packed bank
    units: np.ndarray  # of each template
    lags: np.ndarray
    last_samples: np.ndarray  # of each unit
    misfits: Misfits
    crowds: Crowds


@kernel
def _is_trusted(memory: _Memory, rules: Rules, spike: Any) -> bool:
    if is_sound_in_crowd(memory.crowds, spike, rules.crowd_fading):
        return not is_stranger_in_crowd(memory.templates, memory.misfits, spike)
    return spike.fits_well and not is_stranger(memory.templates, memory.misfits, spike)


@entry_kernel
def _choose(
    memory: _Memory, rules: Rules, spikes: np.ndarray, is_trusted: np.ndarray, samples: np.ndarray, units: np.ndarray
) -> int:
    """Fills the last three. Returns how many samples and units there are."""
    count = 0
    for index, spike in enumerate(spikes):
        is_trusted[index] = _is_trusted(memory, rules, spike)
        unit = memory.units[spike.template]
        if not is_trusted[index] or unit == BACKGROUND:
            continue
        sample = spike.sample + memory.lags[spike.template]
        if sample - memory.last_samples[unit] >= rules.refractory:
            memory.last_samples[unit] = sample
            samples[count] = sample
            units[count] = unit
            count += 1
    return count


class UnitSpikes:
    """Keeps the spikes that fit well and belong to a unit, and only one where two of its templates took one event."""

    def __init__(self, bank: Bank, packed: PackedBank, rules: Rules, *, tallies: FitTallies | None = None) -> None:
        self._rules = rules
        self._tallies = tallies
        self._memory = _Memory(
            templates=packed.templates,
            units=np.array(bank.units),
            lags=np.array(bank.lags),
            last_samples=np.full(bank.units.max(initial=0) + 1, -np.inf),
            misfits=new_misfits(packed),
            crowds=Crowds.of(packed),
        )

    def add_unit(self, unit: int, *, lag: int, extra: PackedBank) -> None:
        """Its one template is `extra`, which follows all others."""
        memory = self._memory
        unseen = np.full(max(unit + 1 - len(memory.last_samples), 0), -np.inf)
        self._memory = _Memory(
            templates=np.concatenate([memory.templates, extra.templates]),
            units=np.append(memory.units, unit),
            lags=np.append(memory.lags, lag),
            last_samples=np.r_[memory.last_samples, unseen],
            misfits=extended(memory.misfits, extra),
            crowds=memory.crowds.extended(extra),
        )

    def carry(self, templates: list[int], packed: PackedBank) -> list[tuple[int, int]]:
        """Those templates now lie on other channels. Returns the unit and the main channel of each that has one."""
        self._memory.crowds.strong_channels[templates] = Crowds.of(packed).strong_channels[templates]
        places = zip(self._memory.units[templates].tolist(), packed.support[templates, 0].tolist())
        return [(unit, channel) for unit, channel in places if unit != BACKGROUND]

    def start_segment(self) -> None:
        self._memory.last_samples[:] = -np.inf
        self._memory.crowds.clear()

    def __call__(self, spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples and units for a signal's next FINAL_SPIKEs. Only each unit's own are in order."""
        is_trusted = np.empty(len(spikes), bool)
        samples = np.empty(len(spikes), np.int64)
        units = np.empty(len(spikes), np.int64)
        count = _choose(self._memory, self._rules, spikes, is_trusted, samples, units)
        if self._tallies is not None:
            self._tallies.add(spikes, is_trusted)
        return samples[:count], units[:count]
