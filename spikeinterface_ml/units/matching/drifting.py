"""A packed bank for any state of the tissue between its keyframes. Each chunk of a recording needs its own."""

import numpy as np

from ...core import memory, simd
from ...core.simd import LANES
from ..bank import DRIFT_RANK, Bank
from .compiler import entry_kernel
from .packed import PackedBank, measure_energies, pack
from .rules import Rules


@entry_kernel
def _fill_in(means: np.ndarray, drift: np.ndarray, places: np.ndarray, rules: Rules, bank: PackedBank) -> None:
    _, slots, length = means.shape
    for template, place in enumerate(places):
        below = int(place)
        above = min(below + 1, len(drift) - 1)
        for slot in range(slots):
            start = (template * slots + slot) * length
            source = means
            for rank in range(DRIFT_RANK):
                lower = drift[below, template, slot, rank]
                size = simd.splat(lower + (place - below) * (drift[above, template, slot, rank] - lower))
                for sample in range(0, length, LANES):
                    shape = simd.load(bank.basis, (template * DRIFT_RANK + rank) * length + sample)
                    values = simd.multiply_add(shape, size, simd.load(source, start + sample))
                    simd.store(bank.waveforms, start + sample, values)
                source = bank.waveforms
        measure_energies(bank, rules, template)


class DriftingBank:
    def __init__(self, bank: Bank, noise_variance: np.ndarray, rules: Rules) -> None:
        self.at_start = pack(bank, noise_variance, rules, first_keyframe_only=True)
        self._means = np.array(bank.waveforms, order="C")
        self._drift = np.array(bank.drift, order="C")
        self._rules = rules

    def at(self, places: np.ndarray) -> PackedBank:
        """With each template as it is at its own place among the keyframes."""
        start = self.at_start
        bank = start._replace(
            waveforms=memory.aligned_empty(start.waveforms.shape),
            slot_energy=np.empty_like(start.slot_energy),
            rows=start.rows.copy(),
            slot_share=np.zeros_like(start.slot_share),
        )
        _fill_in(self._means, self._drift, places.clip(0, len(self._drift) - 1).astype(float), self._rules, bank)
        return bank
