"""Medians by sorting, which NumPy does several times as fast as it takes `np.nanmedian`."""

import numpy as np


def known_medians(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without the NaNs."""
    ordered = np.array(values, order="C")
    ordered.sort()
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, (counts - 1) // 2, axis=-1)
    upper = np.take_along_axis(ordered, counts // 2, axis=-1)
    return (lower + upper)[..., 0] / 2
