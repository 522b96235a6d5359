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
    """Of the peaks of one group of channels. Its methods take rows of those peaks, with each one's shift."""

    def __init__(self, peaks: Located, *, margin_um: int) -> None:
        across = ((peaks.across_um - peaks.across_um.min()) / _ACROSS_STEP_UM).astype(int) % _MAX_ACROSS_STEPS
        sizes = ((peaks.log_sizes - peaks.log_sizes.min()) / _SIZE_STEP).astype(int).clip(max=_MAX_SIZE_STEPS - 1)
        self._depths = peaks.depths_um - peaks.depths_um.min() + margin_um
        self._shape = (across.max() + 1, sizes.max() + 1, int(self._depths.max()) + margin_um + 1)
        self._kinds = across * self._shape[1] + sizes
        self._counts = np.zeros(self._shape, np.float32).reshape(-1, self._shape[2])
        self._table = np.zeros_like(self._counts)

    def _unmoved_depths(self, rows: np.ndarray | slice, shifts_um: np.ndarray) -> np.ndarray:
        return np.round(self._depths[rows] - shifts_um).astype(np.int64).clip(0, self._shape[2] - 1)

    def clear(self) -> None:
        self._counts[:] = 0

    def add(self, rows: np.ndarray | slice, shifts_um: np.ndarray) -> None:
        np.add.at(self._counts, (self._kinds[rows], self._unmoved_depths(rows, shifts_um)), 1)
        density = scipy.ndimage.gaussian_filter(self._counts.reshape(self._shape), _BLUR_STEPS)
        background = scipy.ndimage.uniform_filter(density, [3 * int(steps) + 1 for steps in _BACKGROUND_BLUR_STEPS])
        floor = _BACKGROUND_SHARE * (background.clip(0) + density.mean()) + 1e-9
        self._table = np.log(density + floor).reshape(self._counts.shape)

    def scores(
        self, rows: np.ndarray | slice, shifts_um: np.ndarray, *, bins: np.ndarray, weights: np.ndarray, out: np.ndarray
    ) -> None:
        """Add each peak's log-likelihood to its row of `out`, whose middle column is no further shift."""
        _sum_scores(self._table, self._kinds[rows], self._unmoved_depths(rows, shifts_um), bins, weights, out)
