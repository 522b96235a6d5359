"""The pattern of places and sizes that a probe's peaks make in still tissue, and how well moved peaks fit it."""

import numpy as np
import scipy.ndimage
from numba import njit

from .locate import Located

# All tuned. Depths are in steps of 1 µm.
_ACROSS_STEP_UM = 10.0
_MAX_ACROSS_STEPS = 16  # a wide array is folded onto itself
_SIZE_STEP = 0.2  # of the logarithm
_MAX_SIZE_STEPS = 16
_BLUR_STEPS = (0.8, 0.8, 3.0)  # across, in size and in depth
_BACKGROUND_BLUR_STEPS = (2.0, 2.0, 30.0)
_BACKGROUND_SHARE = 0.3  # for a cell that is not in the pattern yet


@njit(cache=True, nogil=True)
def _sum_scores(
    table: np.ndarray, rows: np.ndarray, depths: np.ndarray, bins: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    reach = out.shape[1] // 2
    for peak in range(len(rows)):
        for column in range(out.shape[1]):
            depth = min(max(depths[peak] - (column - reach), 0), table.shape[1] - 1)
            out[bins[peak], column] += weights[peak] * table[rows[peak], depth]


class Pattern:
    """Of one group of channels. It starts empty, with room for `peaks`. Its methods take each peak's shift."""

    def __init__(self, peaks: Located, *, margin_um: int) -> None:
        self._least_across_um = peaks.across_um.min()
        self._least_log_size = peaks.log_sizes.min()
        self._least_depth_um = peaks.depths_um.min() - margin_um
        self._shape = (
            min(int(np.ptp(peaks.across_um) / _ACROSS_STEP_UM) + 1, _MAX_ACROSS_STEPS),
            min(int(np.ptp(peaks.log_sizes) / _SIZE_STEP) + 1, _MAX_SIZE_STEPS),
            int(np.ptp(peaks.depths_um)) + 2 * margin_um + 1,
        )
        self._counts = np.zeros(self._shape, np.float32).reshape(-1, self._shape[2])
        self._table = np.zeros_like(self._counts)

    @staticmethod
    def of_landmarks(landmarks: Located, *, margin_um: int) -> "Pattern":
        pattern = Pattern(landmarks, margin_um=margin_um)
        pattern.add(landmarks, np.zeros(len(landmarks.times)))
        return pattern

    def _rows(self, peaks: Located) -> np.ndarray:
        """One for each place across the probe and each size."""
        across = ((peaks.across_um - self._least_across_um) / _ACROSS_STEP_UM).astype(int).clip(0) % _MAX_ACROSS_STEPS
        sizes = ((peaks.log_sizes - self._least_log_size) / _SIZE_STEP).astype(int)
        return across.clip(max=self._shape[0] - 1) * self._shape[1] + sizes.clip(0, self._shape[1] - 1)

    def _unmoved_depths(self, peaks: Located, shifts_um: np.ndarray) -> np.ndarray:
        depths = np.round(peaks.depths_um - self._least_depth_um - shifts_um)
        return depths.astype(np.int64).clip(0, self._shape[2] - 1)

    def clear(self) -> None:
        self._counts[:] = 0

    def add(self, peaks: Located, shifts_um: np.ndarray) -> None:
        np.add.at(self._counts, (self._rows(peaks), self._unmoved_depths(peaks, shifts_um)), 1)
        density = scipy.ndimage.gaussian_filter(self._counts.reshape(self._shape), _BLUR_STEPS)
        background = scipy.ndimage.uniform_filter(density, [3 * int(steps) + 1 for steps in _BACKGROUND_BLUR_STEPS])
        floor = _BACKGROUND_SHARE * (background.clip(0) + density.mean()) + 1e-9
        self._table = np.log(density + floor).reshape(self._counts.shape)

    def scores(
        self, peaks: Located, shifts_um: np.ndarray, *, bins: np.ndarray, weights: np.ndarray, out: np.ndarray
    ) -> None:
        """Add each peak's log-likelihood to its row of `out`, whose middle column is no further shift."""
        _sum_scores(self._table, self._rows(peaks), self._unmoved_depths(peaks, shifts_um), bins, weights, out)
