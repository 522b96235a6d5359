"""A band-pass filter that leaves waveforms in their place, for showing and measuring them.

It is SciPy's `sosfiltfilt` with a second-order Butterworth band-pass, on 16 channels at a time.
"""

from functools import lru_cache

import numpy as np

from ..core import memory, simd
from ..core.kernels import entry_kernel_using
from ..core.simd import LANES
from .filter_kernels import Stage, high_pass, low_pass

_BATCH_ROWS = 64  # stay in the cache while the tiles take their turns

# A tile's state is these vectors, end to end.
_LAST_VALUE = 0 * LANES
_HIGH_LEVEL = 1 * LANES
_HIGH_BAND = 2 * LANES
_LOW_LEVEL = 3 * LANES
_LOW_BAND = 4 * LANES
_STATE_LENGTH = 5 * LANES

_entry_kernel = entry_kernel_using("signal/filter_kernels.py", allocates=True)


@lru_cache(maxsize=8)
def _stages(rate_hz: float, band_hz: tuple[float, float]) -> tuple[Stage, Stage, float]:
    """A high-pass and a low-pass stage with the band-pass's two pairs of poles, and the gain that they lack."""
    bottom, top = np.tan(np.pi * np.array(band_hz) / rate_hz)
    poles = np.roots([1, (top - bottom) * (1 + 1j) / 2**0.5, bottom * top])
    slow, fast = sorted(poles, key=abs)
    gain = ((top - bottom) / abs(fast)) ** 2
    return Stage.with_pole(slow), Stage.with_pole(fast), float(gain)


@_entry_kernel
def _filter_one_way(traces: np.ndarray, out: np.ndarray, high: Stage, low: Stage, gain: float) -> None:
    """Into `out`, in reverse order. The rows of both are whole tiles."""
    samples, width = out.shape
    states = np.zeros((width // LANES, _STATE_LENGTH), np.float32)
    for tile in range(len(states)):
        simd.store(states[tile], _LAST_VALUE, simd.load(traces, tile * LANES))
    for start in range(0, samples, _BATCH_ROWS):
        for tile in range(len(states)):
            state = states[tile]
            channel = tile * LANES
            last_value = simd.load(state, _LAST_VALUE)
            high_level = simd.load(state, _HIGH_LEVEL)
            high_band = simd.load(state, _HIGH_BAND)
            low_level = simd.load(state, _LOW_LEVEL)
            low_band = simd.load(state, _LOW_BAND)
            for row in range(start, min(start + _BATCH_ROWS, samples)):
                value = simd.load(traces, row * traces.shape[1] + channel)
                step = simd.multiply(simd.subtract(value, last_value), simd.splat(gain))
                last_value = value
                passed, high_level, high_band = high_pass(step, high_level, high_band, high)
                passed, low_level, low_band = low_pass(passed, low_level, low_band, low)
                simd.store(out, (samples - 1 - row) * width + channel, passed)
            simd.store(state, _LAST_VALUE, last_value)
            simd.store(state, _HIGH_LEVEL, high_level)
            simd.store(state, _HIGH_BAND, high_band)
            simd.store(state, _LOW_LEVEL, low_level)
            simd.store(state, _LOW_BAND, low_band)


def filter_both_ways(traces: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Of (samples, channels) float32 values, none of which is missing. The input may be overwritten."""
    channels = traces.shape[1]
    if channels % LANES:
        traces = np.pad(traces, ((0, 0), (0, -channels % LANES)))
    reversed_traces = memory.empty(traces.shape)
    _filter_one_way(traces, reversed_traces, *_stages(rate_hz, band_hz))
    _filter_one_way(reversed_traces, traces, *_stages(rate_hz, band_hz))
    return np.ascontiguousarray(traces[:, :channels])
