"""The causal band-pass filter, which also bridges missing samples.

SpikeInterface's filters keep no state between blocks and spread one NaN over a whole chunk, so they cannot stream.
This one runs on the differences between samples, which removes any offset exactly and without a start-up step.
"""

import numpy as np
import scipy.signal
from numba import njit

GOOD, MISSING, STUCK = 0, 1, 2
_BRIDGE_MS = 5.0


def as_floats(traces: np.ndarray) -> np.ndarray:
    """A C-ordered copy in a floating-point type that loses nothing."""
    narrow = traces.dtype.itemsize <= 2 or traces.dtype == np.float32
    return np.array(traces, dtype=np.float32 if narrow else np.float64, order="C")


@njit(cache=True, nogil=True, error_model="numpy")
def _filter(
    traces: np.ndarray,
    gains: np.ndarray,
    stuck_samples: np.ndarray,
    bridge_samples: int,
    high: np.ndarray,
    low: np.ndarray,
    state: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    last, run, gap, high1, high2, low1, low2 = state[0], state[1], state[2], state[3], state[4], state[5], state[6]
    hb, ha1, ha2 = high[0], high[4], high[5]
    lb0, lb1, lb2, la1, la2 = low[0], low[1], low[2], low[4], low[5]
    steps, keeps = np.empty(len(gains)), np.empty(len(gains))
    for sample in range(len(traces)):
        row, out, flag = traces[sample], filtered[sample], flags[sample]
        for c in range(len(gains)):
            value, before, waited = np.float64(row[c]), last[c], gap[c]
            step = (value - before) * gains[c]
            # A billion times the noise is a corrupt sample, and would overflow float32 further on.
            present = (abs(value) < np.inf) & ((abs(step) < 1e9) | (waited > bridge_samples))
            repeats = run[c] + 1.0 if value == before else 0.0
            stuck = repeats >= stuck_samples[c]
            # The level after a long gap is unrelated to the level before it.
            steps[c] = step if present & (waited <= bridge_samples) else 0.0
            waited = np.inf if stuck else (0.0 if present else waited + 1.0)
            keeps[c] = 0.0 if waited > bridge_samples else 1.0
            last[c], run[c], gap[c] = (value if present else before), repeats, waited
            flag[c] = STUCK if stuck else (GOOD if present else MISSING)
        for c in range(len(gains)):
            step, keep = steps[c], keeps[c]
            passed = hb * step + high1[c]
            high1[c] = (high2[c] - hb * step - ha1 * passed) * keep
            high2[c] = -ha2 * passed * keep
            result = lb0 * passed + low1[c]
            low1[c] = (lb1 * passed - la1 * result + low2[c]) * keep
            low2[c] = (lb2 * passed - la2 * result) * keep
            out[c] = result * keep


class CausalFilter:
    """Second-order Butterworth high-pass and low-pass, with the same output however the signal is cut.

    Parameters
    ----------
    band_hz
        The corners. An upper corner that is too high for the rate is lowered; an infinite one is left out.
    gains
        Each channel's factor.
    stuck_samples
        After this many equal samples a channel counts as saturated or zero-filled.
    """

    def __init__(
        self, rate_hz: float, band_hz: tuple[float, float], gains: np.ndarray, stuck_samples: np.ndarray
    ) -> None:
        self._high = scipy.signal.butter(2, band_hz[0], "highpass", fs=rate_hz, output="sos")[0]
        self._low = np.array([1.0, 0, 0, 1, 0, 0])
        if np.isfinite(band_hz[1]):
            self._low = scipy.signal.butter(2, min(band_hz[1], 0.4 * rate_hz), fs=rate_hz, output="sos")[0]
        self._gains, self._stuck_samples = gains.astype(np.float64), stuck_samples.astype(np.float64)
        self._bridge_samples = round(_BRIDGE_MS * rate_hz / 1000)
        self._state = np.zeros((7, len(gains)))
        self._state[2] = np.inf

    def __call__(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filtered (samples, channels) block, and GOOD, MISSING or STUCK for each of its samples."""
        filtered, flags = np.empty(traces.shape, np.float32), np.empty(traces.shape, np.uint8)
        settings = self._gains, self._stuck_samples, self._bridge_samples, self._high, self._low
        _filter(traces, *settings, self._state, filtered, flags)
        return filtered, flags
