"""The pattern of places and sizes that a shank's peaks make in still tissue, and how well moved peaks fit it."""

import copy

import numpy as np
import scipy.ndimage
from numba import njit

from .locate import Located

# All tuned. Depths are in steps of 1 µm.
_ACROSS_STEP_UM = 10.0
_SIZE_STEP = 0.2  # of the logarithm
_MAX_STEPS = 16  # across and in size; a wide array is folded onto itself
_BLUR_STEPS = 0.8  # likewise
BLUR_UM = 3.0  # in depth
COARSE_BLUR_UM = 3 * BLUR_UM  # for peaks that still pulse
_BACKGROUND_STEPS = (7, 7, 91)  # a cell that is not in the pattern yet is likelier near those that are
_BACKGROUND_SHARE = 0.3


@njit(cache=True, nogil=True)
def _sum_scores(
    table: np.ndarray, rows: np.ndarray, places: np.ndarray, bins: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """`places` are the peaks' columns of the table at the first shift."""
    for peak, place in enumerate(places):
        first = max(-place, 0)
        stop = min(table.shape[1] - place, out.shape[1])
        scores = table[rows[peak], place + first :]
        sums = out[bins[peak], first:]
        for column in range(stop - first):
            sums[column] += weights[peak] * scores[column]


class Pattern:
    """Of peaks that have been moved back by the tissue's shift.

    A peak's score is its log-likelihood, over that of a peak far from all of them.
    """

    def __init__(self, landmarks: Located, *, blur_um: float = BLUR_UM) -> None:
        margin_um = _BACKGROUND_STEPS[2] // 2
        # An empty step on each side takes the peaks that are beyond all landmarks.
        self._least_across_um = landmarks.across_um.min() - _ACROSS_STEP_UM
        self._least_log_size = landmarks.log_sizes.min() - _SIZE_STEP
        self._top_um = landmarks.depths_um.max() + margin_um
        self._shape = (
            min(int(np.ptp(landmarks.across_um) / _ACROSS_STEP_UM) + 3, _MAX_STEPS),
            min(int(np.ptp(landmarks.log_sizes) / _SIZE_STEP) + 3, _MAX_STEPS),
            int(np.ptp(landmarks.depths_um)) + 2 * margin_um + 2,
        )
        cells = self._rows(landmarks) * self._shape[2] + self._places(landmarks)
        counts = np.bincount(cells, minlength=np.prod(self._shape)).astype(np.float32).reshape(self._shape)
        density = scipy.ndimage.gaussian_filter(counts, (_BLUR_STEPS, _BLUR_STEPS, blur_um))
        nearby = scipy.ndimage.uniform_filter(density, _BACKGROUND_STEPS).clip(0)
        self._table = np.log1p((density / _BACKGROUND_SHARE + nearby) / density.mean()).reshape(-1, self._shape[2])

    def less(self, cost: float) -> "Pattern":
        """With that cost for each peak that lies along it."""
        pattern = copy.copy(self)
        pattern._table = self._table - np.float32(cost)
        return pattern

    def _rows(self, peaks: Located) -> np.ndarray:
        """One for each place across the shank and each size."""
        across = ((peaks.across_um - self._least_across_um) / _ACROSS_STEP_UM).astype(int).clip(0) % _MAX_STEPS
        sizes = ((peaks.log_sizes - self._least_log_size) / _SIZE_STEP).astype(int)
        return across.clip(max=self._shape[0] - 1) * self._shape[1] + sizes.clip(0, self._shape[1] - 1)

    def _places(self, peaks: Located) -> np.ndarray:
        """From the top down, so that greater shifts lie in later columns."""
        return np.round(self._top_um - peaks.depths_um).astype(np.int64)

    def scores(
        self, peaks: Located, shifts_um: range, *, bins: np.ndarray, count: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """(count, shifts): the sum over each bin's peaks, if the tissue has shifted by so many µm."""
        out = np.zeros((count, len(shifts_um)), np.float32)
        weights = np.ones(len(bins), np.float32) if weights is None else weights.astype(np.float32)
        _sum_scores(self._table, self._rows(peaks), self._places(peaks) + shifts_um.start, bins, weights, out)
        return out

    def total_scores(self, peaks: Located, shifts_um: range, *, weights: np.ndarray | None = None) -> np.ndarray:
        """For one bin."""
        return self.scores(peaks, shifts_um, bins=np.zeros(len(peaks.times), np.int64), count=1, weights=weights)[0]

    def score_each(self, peaks: Located) -> np.ndarray:
        """Where they are."""
        count = len(peaks.times)
        return self.scores(peaks, range(1), bins=np.arange(count), count=count)[:, 0]
