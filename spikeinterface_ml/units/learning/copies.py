"""Spikes that are copies of each other, noise and all, as in a recording that was looped or joined to itself.

Each would pass for a mode, or for a rare cell, of its own.
"""

import numpy as np

_MAX_COPY_DIFFERENCE = 0.03  # chosen: the mean square, of which independent noise gives about 1
_TESTED_SPIKES = 8
_SPIKES_AT_A_TIME = 256


def _are_copies(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(rows, others)"""
    squared_distances = np.vecdot(rows, rows)[:, None] + np.vecdot(others, others) - 2 * rows @ others.T
    return squared_distances < _MAX_COPY_DIFFERENCE * rows.shape[1]


def find_copies(deviations: np.ndarray) -> np.ndarray:
    """Which of the (spikes, channels, samples) repeat an earlier one. None do, unless most of the first few recur."""
    flat = deviations.reshape(len(deviations), -1)
    is_copy = np.zeros(len(flat), bool)
    recurs = _are_copies(flat[:_TESTED_SPIKES], flat).sum(axis=1) > 1  # each matches itself
    if recurs.mean() <= 0.5:
        return is_copy
    for start in range(0, len(flat), _SPIKES_AT_A_TIME):
        stop = start + _SPIKES_AT_A_TIME
        is_copy[start:stop] = np.tril(_are_copies(flat[start:stop], flat[:stop]), start - 1).any(axis=1)
    return is_copy
