"""The causal band-pass filter, which also bridges missing samples.

SpikeInterface's filters keep no state between blocks and spread one NaN over a whole chunk, so they cannot stream.
This one runs on the differences between samples, which removes any offset exactly and without a start-up step.
Its two stages are state-variable filters, which stay accurate in float32 even with a corner of 1 Hz.
"""

import numpy as np
from numba import njit

from ..core import memory
from .filter_kernels import STUCK_FLAG, Design, Stage, filter_rows, filter_stored_rows, new_states, take_channels

# The flag of each sample. The filter sets the first three.
GOOD = 0
MISSING = 1
STUCK = STUCK_FLAG
BLIND = 3  # in a period that the user gave
ARTEFACT = 4
UNTRUSTED = 5  # sorted, but not learnt from

SETTLING_MS = 10  # the margin in which a filter for the spike band forgets how it started
MAX_BRIDGED_STEP = 6.0  # tuned: more than noise and field potentials change in a short gap
_BRIDGE_MS = 5.0  # after a longer gap the filter starts afresh
_MAX_CORNER_SHARE = 0.4  # of the sampling rate
_MAX_OFFSET = 1e30


@njit(cache=True, nogil=True)
def mask_equal_runs(traces: np.ndarray, stuck_samples: np.ndarray) -> None:
    """Put NaN in each run of more equal samples than its channel allows."""
    run_starts = np.zeros(traces.shape[1], np.int64)
    for row in range(1, len(traces) + 1):
        for channel in range(traces.shape[1]):
            if row < len(traces) and traces[row, channel] == traces[row - 1, channel]:
                continue
            if row - run_starts[channel] > stuck_samples[channel]:
                for stuck in range(run_starts[channel], row):
                    traces[stuck, channel] = np.nan
            run_starts[channel] = row


def _read_only(traces: np.ndarray) -> np.ndarray:
    """Readers return both kinds of array, and numba would compile a kernel for each."""
    view = np.asarray(traces).view()
    view.flags.writeable = False
    return view


def as_floats(traces: np.ndarray, channels: np.ndarray | None = None) -> np.ndarray:
    """A C-ordered copy, of those channels or of all, in a floating-point type that loses nothing."""
    fits_float32 = traces.dtype.itemsize <= 2 or traces.dtype == np.float32
    dtype = np.float32 if fits_float32 else np.float64
    if channels is None:
        out = memory.empty(traces.shape, dtype)
        out[:] = traces
        return out
    if traces.dtype != np.int16 or not traces.flags.c_contiguous:  # most rigs write these, so they have a kernel
        return np.ascontiguousarray(np.take(traces, channels, axis=1), dtype=dtype)
    out = memory.empty((len(traces), len(channels)), dtype)
    take_channels(_read_only(traces), channels, out)
    return out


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
    max_bridged_step
        A larger change across a short gap is dropped. It belongs to the artefact that the gap hides.
    """

    def __init__(
        self,
        rate_hz: float,
        band_hz: tuple[float, float],
        *,
        gains: np.ndarray,
        stuck_samples: np.ndarray,
        max_bridged_step: float = np.inf,
    ) -> None:
        bottom_hz, top_hz = band_hz
        top_hz = min(top_hz, _MAX_CORNER_SHARE * rate_hz) if np.isfinite(top_hz) else 0.0
        self._design = Design(
            high_pass=Stage.at(bottom_hz, rate_hz),
            low_pass=Stage.at(top_hz, rate_hz),
            bridge_samples=round(_BRIDGE_MS * rate_hz / 1000),
            max_bridged_step=float(max_bridged_step),
        )
        self._states = new_states(gains, stuck_samples)
        self._offsets = np.full(len(gains), np.nan)
        self._has_offsets = False

    def _as_float32(self, traces: np.ndarray) -> np.ndarray:
        """Each channel's first usable value is taken off, so that float32 keeps a small signal on a large offset."""
        is_unknown = np.isnan(self._offsets)
        if len(traces) and is_unknown.any():
            first_rows = (np.abs(traces) < _MAX_OFFSET).argmax(axis=0)
            firsts = traces[first_rows, np.arange(traces.shape[1])]
            self._offsets = np.where(is_unknown & (np.abs(firsts) < _MAX_OFFSET), firsts, self._offsets)
            self._has_offsets = not np.isnan(self._offsets).all()
        with np.errstate(over="ignore"):
            return (traces - self._offsets).astype(np.float32, order="C")

    def __call__(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filtered (samples, channels) block, and GOOD, MISSING or STUCK for each of its samples."""
        if traces.dtype != np.float32 or self._has_offsets:
            traces = self._as_float32(traces)
        filtered = memory.empty(traces.shape, np.float32)
        flags = memory.zeros(traces.shape, np.uint8)
        filter_rows(np.ascontiguousarray(traces), self._design, self._states, filtered, flags)
        return filtered, flags

    def of_stored(self, stored: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for some channels of C-ordered int16 values."""
        filtered = memory.empty((len(stored), len(channels)), np.float32)
        flags = memory.zeros(filtered.shape, np.uint8)
        filter_stored_rows(_read_only(stored), channels, self._design, self._states, filtered, flags)
        return filtered, flags


def frequency_response(frequencies_hz: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """The filter's complex gain."""
    bottom_hz, top_hz = band_hz
    warped = 1j * np.tan(np.pi * frequencies_hz / rate_hz)
    high = warped / Stage.at(bottom_hz, rate_hz).frequency
    low = warped / Stage.at(min(top_hz, _MAX_CORNER_SHARE * rate_hz), rate_hz).frequency * np.isfinite(top_hz)
    return high**2 / (high**2 + 2**0.5 * high + 1) / (low**2 + 2**0.5 * low + 1)


def undo_high_pass(waveforms: np.ndarray, rate_hz: float, corner_hz: float) -> np.ndarray:
    """Filtered (..., samples) waveforms that start at rest, as they were before the high-pass stage.

    Only for a few milliseconds, since their slow noise grows with time.
    """
    frequency = Stage.at(corner_hz, rate_hz).frequency

    def integrated(values: np.ndarray) -> np.ndarray:
        return frequency * (2 * np.cumsum(values, axis=-1) - values)

    return waveforms + 2**0.5 * integrated(waveforms) + integrated(integrated(waveforms))


def filter_clean(traces: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """For a whole signal that has no faults, such as a simulated one."""
    count = traces.shape[1]
    filtered, _ = CausalFilter(rate_hz, band_hz, gains=np.ones(count), stuck_samples=np.full(count, np.inf))(traces)
    return filtered
