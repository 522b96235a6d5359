"""The size of noise, measured so that spikes do not count."""

import numpy as np

NORMAL_MEDIAN_SIZE = 0.6745  # a normal distribution's median absolute value over its standard deviation
MAD_TO_SIGMA = 1 / NORMAL_MEDIAN_SIZE
_ENOUGH_SAMPLES = 1000  # for an error of 4%
_MAX_NOISE_CHANGE = 1.8  # chosen: beyond it, either way, the gain must have changed; its least step is 2


def is_gain_change(noise_ratio: float) -> bool:
    """Whether noise that many times the model's is taken as another gain."""
    return not 1 / _MAX_NOISE_CHANGE < noise_ratio < _MAX_NOISE_CHANGE


def robust_size(traces: np.ndarray) -> np.ndarray:
    """Of each column of filtered traces, from some of its samples."""
    sizes = np.sort(np.abs(traces[:: 1 + len(traces) // _ENOUGH_SAMPLES].T.copy()), axis=1)
    return sizes[:, sizes.shape[1] // 2] * MAD_TO_SIGMA
