"""The likeliest path of a shift through time, given how well each shift fits in each bin."""

import itertools

import numpy as np
import scipy.ndimage
from numba import njit

JUMP_UM = 6  # tuned: a larger step is a jump, which smoothing must not blur


@njit(cache=True, nogil=True)
def best_path(scores: np.ndarray, start_scores: np.ndarray, step_cost: float, jump_cost: float) -> np.ndarray:
    """The column in each row of (bins, shifts) scores. A step costs in proportion to its size, up to `jump_cost`."""
    bins, shifts = scores.shape
    origins = np.empty((bins, shifts), np.int16)
    totals = start_scores.copy()
    for row in range(bins):
        origin = origins[row]
        origin[:] = np.arange(shifts)
        best = totals.argmax()
        after_jump = totals[best] - jump_cost
        for column in range(1, shifts):
            if totals[column - 1] - step_cost > totals[column]:
                totals[column] = totals[column - 1] - step_cost
                origin[column] = origin[column - 1]
        for column in range(shifts - 2, -1, -1):
            if totals[column + 1] - step_cost > totals[column]:
                totals[column] = totals[column + 1] - step_cost
                origin[column] = origin[column + 1]
        for column in range(shifts):
            if after_jump > totals[column]:
                totals[column] = after_jump
                origin[column] = best
            totals[column] += scores[row, column]

    path = np.empty(bins, np.int64)
    column = int(totals.argmax())
    for row in range(bins - 1, -1, -1):
        path[row] = column
        column = origins[row, column]
    return path


def find_jumps(path_um: np.ndarray) -> np.ndarray:
    """The first bin after each."""
    return 1 + np.flatnonzero(np.abs(np.diff(path_um)) > JUMP_UM)


def smoothed(path_um: np.ndarray, jumps: np.ndarray, *, sd_bins: float) -> np.ndarray:
    pieces = (path_um[start:stop] for start, stop in itertools.pairwise([0, *jumps, len(path_um)]))
    return np.concatenate([scipy.ndimage.gaussian_filter1d(piece.astype(float), sd_bins) for piece in pieces])
