"""A spike whose time lags its template's is held back until no earlier one can follow."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def _merged(held: np.ndarray, samples: np.ndarray, units: np.ndarray, before: int) -> tuple[np.ndarray, int]:
    """A row of samples and a row of units, in order; and how many are due."""
    spikes = np.empty((2, held.shape[1] + len(samples)), np.int64)
    due = 0
    for count in range(spikes.shape[1]):
        index = count - held.shape[1]
        spike = (held[0, count], held[1, count]) if index < 0 else (samples[index], units[index])
        due += spike[0] < before
        place = count
        while place > 0 and spike < (spikes[0, place - 1], spikes[1, place - 1]):  # they are nearly in order already
            spikes[0, place] = spikes[0, place - 1]
            spikes[1, place] = spikes[1, place - 1]
            place -= 1
        spikes[0, place], spikes[1, place] = spike
    return spikes, due


class HeldSpikes:
    def __init__(self) -> None:
        self._none = np.empty((2, 0), np.int64)
        self._held = self._none

    def due(self, samples: np.ndarray, units: np.ndarray, *, before: int) -> tuple[np.ndarray, np.ndarray]:
        """Of these spikes and the held ones, the samples and units of those before that sample, in order."""
        spikes, count = _merged(self._held, samples, units, before)
        self._held = self._none if count == spikes.shape[1] else spikes[:, count:].copy()
        return spikes[0, :count], spikes[1, :count]
