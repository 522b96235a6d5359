"""The two bands and their analytic signals.

One FFT does the zero-phase filtering, the Hilbert transform and the change to the network's rate.
"""

import numpy as np
import scipy.fft
import scipy.signal

# From the paper.
AP_BAND_HZ = (300.0, 3000.0)
LFP_BAND_HZ = (30.0, 400.0)
_FILTER_ORDER = 4

# A *step* is a sample at the working rate.
WORKING_RATE_HZ = 10_000.0
STEPS_PER_MS = 10
# The planes of the two bands. Each is followed by its Hilbert transform.
AP = 0
LFP = 2

SPAN_MS = 1920
MARGIN_MS = 64  # about two cycles of the slow band's lowest frequency
_CHANNELS_AT_A_TIME = 16


def _response(frequencies_hz: np.ndarray, band_hz: tuple[float, float]) -> np.ndarray:
    """The gain of a Butterworth band-pass run forwards and backwards."""
    bottom_hz, top_hz = band_hz
    frequencies_hz = frequencies_hz.clip(1e-3)
    detuning = (frequencies_hz**2 - bottom_hz * top_hz) / (frequencies_hz * (top_hz - bottom_hz))
    return (1 / (1 + detuning ** (2 * _FILTER_ORDER))).astype(np.float32)


def analytic_bands(
    traces: np.ndarray, *, rate_hz: float, steps: int, bands_hz: list[tuple[float, float]]
) -> np.ndarray:
    """(samples, channels) traces as (signal and transform of each band, channels, steps), over the same time."""
    samples, channels = traces.shape
    taper = scipy.signal.windows.tukey(samples, MARGIN_MS / 1000 * rate_hz / samples).astype(np.float32)
    frequencies_hz = scipy.fft.rfftfreq(samples, 1 / rate_hz)[: steps // 2]
    responses = [_response(frequencies_hz, band_hz) * np.float32(2 * steps / samples) for band_hz in bands_hz]
    planes = np.empty((2 * len(bands_hz), channels, steps), np.float32)
    for first in range(0, channels, _CHANNELS_AT_A_TIME):
        part = slice(first, first + _CHANNELS_AT_A_TIME)
        spectrum = scipy.fft.rfft(np.ascontiguousarray(traces[:, part].T) * taper)[:, : len(frequencies_hz)]
        for band, response in enumerate(responses):
            analytic = scipy.fft.ifft(spectrum * response, steps)
            planes[2 * band, part] = analytic.real
            planes[2 * band + 1, part] = analytic.imag
    return planes
