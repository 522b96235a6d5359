"""How the tissue is expected to move, and the likeliest path of its shift, given how well each fits in each bin.

The shift at a place is the sum of three parts: its shank's drift, a slower local correction, and a pulse.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numba import njit


class Part(NamedTuple):
    """Costs are log-likelihoods."""

    bin_s: float
    reach_um: int  # either way
    step_cost: float  # of 1 µm
    jump_cost: float  # no step costs more
    smoothing_s: float

    @property
    def shifts_um(self) -> range:
        return range(-self.reach_um, self.reach_um + 1)

    def cost_of(self, steps_um: np.ndarray) -> np.ndarray:
        return np.minimum(self.step_cost * np.abs(steps_um), self.jump_cost)

    def best_steps(self, scores: np.ndarray, steps_um: range) -> np.ndarray:
        """For each row of (..., steps) scores."""
        return steps_um.start + (scores - self.cost_of(np.arange(steps_um.start, steps_um.stop))).argmax(axis=-1)


# All tuned. The drift's reach counts from the furthest that a first search along the whole shank has found.
DRIFT = Part(bin_s=0.5, reach_um=120, step_cost=1.5, jump_cost=40.0, smoothing_s=0.7)
LOCAL = Part(bin_s=0.5, reach_um=20, step_cost=6.0, jump_cost=np.inf, smoothing_s=5.0)
PULSE = Part(bin_s=0.024, reach_um=36, step_cost=0.15, jump_cost=np.inf, smoothing_s=0.02)
LOCAL_OVERLAP = 0.5  # the power of an anchor's weights that chooses its peaks


@njit(cache=True, nogil=True)
def _best_columns(scores: np.ndarray, start_scores: np.ndarray, step_cost: float, jump_cost: float) -> np.ndarray:
    """By the Viterbi algorithm."""
    bins, shifts = scores.shape
    origins = np.empty((bins, shifts), np.int16)
    totals = start_scores.copy()
    for row in range(bins):
        origin = origins[row]
        for column in range(shifts):  # as a slice, this takes numba two seconds to compile
            origin[column] = column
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


def best_path(scores: np.ndarray, shifts_um: range, part: Part, *, start_um: float | None) -> np.ndarray:
    """The shift in each row of (bins, shifts) scores. Without `start_um`, it may start anywhere."""
    start_scores = np.zeros(len(shifts_um)) if start_um is None else -part.cost_of(np.array(shifts_um) - start_um)
    return shifts_um.start + _best_columns(scores, start_scores, part.step_cost, part.jump_cost)


def smoothed(path_um: np.ndarray, jumps: np.ndarray, part: Part) -> np.ndarray:
    """`jumps` are the first bins after the steps that must stay sharp."""
    pieces = (path_um[start:stop].astype(float) for start, stop in itertools.pairwise([0, *jumps, len(path_um)]))
    return np.concatenate([scipy.ndimage.gaussian_filter1d(piece, part.smoothing_s / part.bin_s) for piece in pieces])
