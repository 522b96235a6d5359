"""Echoes: spikes that a small template finds in the far edge of a larger cell's, beyond that cell's own template.

They come at one lag from the larger cell's spikes, more exactly than any two neurons fire together. They need not
violate a refractory period, and may fit well, so nothing else gives them away.
"""

import numpy as np
from numba import njit

from .bank import BACKGROUND, Bank
from .learning.compare import overlaps_of
from .window import Window

# Tuned. An echo comes within the first time of the larger spike, and its lag varies by no more than the second.
_MAX_LAG_MS = 2.0
_JITTER_MS = 0.05
_MIN_EXCESS_SDS = 5  # over the count at the lags beside it; high, since there are many lags and pairs


@njit(cache=True, nogil=True)
def _count_lags(times: np.ndarray, others: np.ndarray, reach: int) -> np.ndarray:
    """The cross-correlogram of two sorted trains, from -reach to reach samples."""
    counts = np.zeros(2 * reach + 1, np.int64)
    first = 0
    for time in times:
        while first < len(others) and others[first] < time - reach:
            first += 1
        for other in others[first:]:
            if other > time + reach:
                break
            counts[other - time + reach] += 1
    return counts


def _count_echoes(times: np.ndarray, larger_times: np.ndarray, window: Window) -> float:
    counts = _count_lags(times, larger_times, window.samples(_MAX_LAG_MS))
    width = 2 * window.samples(_JITTER_MS) + 1
    in_window = np.convolve(counts, np.ones(width), "valid")
    best = width + int(in_window[width:-width].argmax())
    by_chance = in_window[[best - width, best + width]].mean()  # so that cells may fire together, if less exactly
    excess = in_window[best] - by_chance
    return excess if excess > _MIN_EXCESS_SDS * np.sqrt(by_chance + 1) else 0.0


def _neighbouring_units(bank: Bank) -> list[list[int]]:
    """The pairs whose templates share a channel, in both orders."""
    templates = np.flatnonzero(bank.units != BACKGROUND)
    is_covered = bank.waveforms[templates].any(axis=2).astype(float)
    pairs = np.transpose(overlaps_of(is_covered, bank.support[templates]).nonzero())
    return np.unique(bank.units[templates][pairs], axis=0).tolist()


def echo_shares(bank: Bank, trains: list[np.ndarray], window: Window) -> np.ndarray:
    """Of each unit's spikes, from all its larger neighbours together."""
    template_energies = (bank.waveforms**2).sum(axis=(1, 2))
    energies = [template_energies[bank.units == unit].max(initial=0) for unit in range(len(trains))]
    shares = np.zeros(len(trains))
    for unit, other in _neighbouring_units(bank):
        if energies[other] > energies[unit]:
            shares[unit] += _count_echoes(trains[unit], trains[other], window) / max(len(trains[unit]), 1)
    return shares.clip(max=1)
