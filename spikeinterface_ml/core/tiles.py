"""Kernels work on a *tile* of 16 channels at a time, with one vector for each sample."""

import numpy as np

from . import simd
from .kernels import inlined_kernel
from .simd import LANES


@inlined_kernel
def copy_tile(traces: np.ndarray, first_channel: int, out: np.ndarray, start: int) -> None:
    """From (samples, channels) traces into the flat `out`, from `start` on. The last tile may have fewer channels."""
    channels = traces.shape[1]
    for row in range(len(traces)):
        to = start + row * LANES
        if first_channel + LANES <= channels:
            simd.store(out, to, simd.load(traces, row * channels + first_channel))
        else:
            for lane in range(channels - first_channel):
                out[to + lane] = traces[row, first_channel + lane]
