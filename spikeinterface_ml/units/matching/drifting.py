"""A packed bank for any state of the tissue between its keyframes. Each chunk of a recording needs its own."""

import numpy as np

from ...core.cached import cached_property
from ..bank import DRIFT_RANK, Bank
from .compiler import entry_kernel
from .packed import PackedBank, measure_rows, pack
from .rules import Rules


@entry_kernel
def _add_drift(drift: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> None:
    for template, place in enumerate(places):
        below = int(place)
        above = min(below + 1, len(drift) - 1)
        for slot in range(drift.shape[2]):
            for rank in range(DRIFT_RANK):
                lower = drift[below, template, slot, rank]
                sizes[template, rank, slot] += lower + (place - below) * (drift[above, template, slot, rank] - lower)


class DriftingBank:
    def __init__(self, bank: Bank, noise_variance: np.ndarray, rules: Rules) -> None:
        self._means = pack(bank.without_drift(), noise_variance, rules)
        self._drift = np.array(bank.drift, order="C")

    @cached_property
    def at_start(self) -> PackedBank:
        return self.at(np.zeros(len(self._means.templates)))

    def at(self, places: np.ndarray) -> PackedBank:
        """With each template as it is at its own place among the keyframes."""
        bank = self._means.copy()
        _add_drift(self._drift, places.clip(0, len(self._drift) - 1).astype(float), bank.sizes)
        measure_rows(bank, np.arange(len(places)))
        return bank
