"""The causal band-pass filter, which also bridges missing samples.

SpikeInterface's filters keep no state between blocks and spread one NaN over a whole chunk, so they cannot stream.
This one runs on the differences between samples, which removes any offset exactly and without a start-up step.
Its two stages are state-variable filters, which stay accurate in float32 even with a corner of 1 Hz.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..core import simd
from ..core.kernels import kernel
from ..core.simd import LANES, add, if_equal, if_less, multiply, multiply_add, splat, subtract

# The flag of each sample. The filter sets the first three.
GOOD = 0
MISSING = 1
STUCK = 2
BLIND = 3  # in a period that the user gave
ARTEFACT = 4
UNTRUSTED = 5  # sorted, but not learnt from

SETTLING_MS = 10  # the margin in which a filter for the spike band forgets how it started
_BRIDGE_MS = 5.0  # after a longer gap the filter starts afresh
_MAX_CORNER_SHARE = 0.4  # of the sampling rate
_CORRUPT_SQUARED_STEP = 1e18  # a step of a billion times the noise is a corrupt sample, and would overflow further on
_MAX_OFFSET = 1e30
_UNDONE_CORNER_SHARE = 0.1
_UNDOING_CYCLES = 25  # of the corner: enough padding that no response wraps around
_BATCH_ROWS = 64  # stay in the cache while the tiles take their turns

# Channels are filtered in tiles of 16. A tile's state is these vectors, end to end.
_GAIN = 0 * LANES
_STUCK_RUN = 1 * LANES
_LAST_VALUE = 2 * LANES
_EQUAL_RUN = 3 * LANES
_GAP_LENGTH = 4 * LANES
_HIGH_LEVEL = 5 * LANES
_HIGH_BAND = 6 * LANES
_LOW_LEVEL = 7 * LANES
_LOW_BAND = 8 * LANES
_STATE_LENGTH = 9 * LANES


class _Stage(NamedTuple):
    """The coefficients of one second-order Butterworth stage."""

    frequency: float  # tan(pi * corner / rate); 0 leaves the stage out
    damping: float
    scale: float

    @staticmethod
    def at(corner_hz: float, rate_hz: float) -> "_Stage":
        frequency = float(np.tan(np.pi * corner_hz / rate_hz))
        return _Stage(frequency, damping=2**0.5 + frequency, scale=1 / (1 + 2**0.5 * frequency + frequency**2))


class _Design(NamedTuple):
    high_pass: _Stage
    low_pass: _Stage
    bridge_samples: int
    max_bridged_step: float


def count_lost(flags: np.ndarray) -> np.ndarray:
    """Each channel's missing or stuck samples."""
    if not flags.any():  # the usual case, and much faster to find out
        return np.zeros(flags.shape[1], int)
    return ((flags == MISSING) | (flags == STUCK)).sum(axis=0)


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


def as_floats(traces: np.ndarray) -> np.ndarray:
    """A C-ordered copy in a floating-point type that loses nothing."""
    fits_float32 = traces.dtype.itemsize <= 2 or traces.dtype == np.float32
    return np.array(traces, dtype=np.float32 if fits_float32 else np.float64, order="C")


@kernel
def _filter_tile(
    traces: np.ndarray,
    rows: range,
    first_channel: int,
    design: _Design,
    state: np.ndarray,
    scratch: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Some rows of the 16 channels from `first_channel` on."""
    channels = traces.shape[1]
    lanes = min(LANES, channels - first_channel)
    high = design.high_pass
    low = design.low_pass
    zero = simd.zeros()
    one = splat(1.0)
    long_gap = splat(design.bridge_samples + 1)
    largest_bridged = splat(design.max_bridged_step**2)

    gain = simd.load(state, _GAIN)
    stuck_run = simd.load(state, _STUCK_RUN)
    last_value = simd.load(state, _LAST_VALUE)
    equal_run = simd.load(state, _EQUAL_RUN)
    gap = simd.load(state, _GAP_LENGTH)
    high_level = simd.load(state, _HIGH_LEVEL)
    high_band = simd.load(state, _HIGH_BAND)
    low_level = simd.load(state, _LOW_LEVEL)
    low_band = simd.load(state, _LOW_BAND)

    for row in rows:
        at = row * channels + first_channel
        if at + LANES <= traces.size:  # lanes past the last channel hold other samples, and are not stored
            value = simd.load(traces, at)
        else:
            for lane in range(lanes):
                scratch[lane] = traces[row, first_channel + lane]
            value = simd.load(scratch, 0)

        # The step from the last usable value. The level after a long gap is unrelated to the level before it.
        step = multiply(subtract(value, last_value), gain)
        step = if_less(gap, long_gap, step, multiply(value, zero))
        missing = if_less(multiply(step, step), splat(_CORRUPT_SQUARED_STEP), zero, one)  # NaN fails the test too
        step = if_equal(missing, zero, step, zero)
        step = if_equal(gap, zero, step, if_less(multiply(step, step), largest_bridged, step, zero))
        equal_run = if_equal(value, last_value, add(equal_run, one), zero)
        last_value = if_equal(missing, zero, value, last_value)
        gap = if_equal(missing, zero, zero, add(gap, one))
        gap = if_less(equal_run, stuck_run, gap, splat(np.inf))

        # The high-pass stage. In a long gap, both stages are held at rest.
        high_level = add(high_level, step)
        passed = multiply(multiply_add(high_band, splat(-high.damping), high_level), splat(high.scale))
        band = multiply_add(passed, splat(high.frequency), high_band)
        high_band = if_less(gap, long_gap, multiply_add(passed, splat(high.frequency), band), zero)
        high_level = if_less(gap, long_gap, multiply_add(band, splat(-2 * high.frequency), high_level), zero)
        if low.frequency > 0:
            rest = multiply(multiply_add(low_band, splat(-low.damping), subtract(passed, low_level)), splat(low.scale))
            band = multiply_add(rest, splat(low.frequency), low_band)
            passed = multiply_add(band, splat(low.frequency), low_level)
            low_band = if_less(gap, long_gap, multiply_add(rest, splat(low.frequency), band), zero)
            low_level = if_less(gap, long_gap, multiply_add(band, splat(low.frequency), passed), zero)
        passed = if_less(gap, long_gap, passed, zero)
        flag = if_less(equal_run, stuck_run, missing, splat(STUCK))

        if lanes == LANES:
            simd.store(filtered, at, passed)
        else:
            simd.store(scratch, 0, passed)
            for lane in range(lanes):
                filtered[row, first_channel + lane] = scratch[lane]
        if simd.total(flag) > 0:
            simd.store(scratch, 0, flag)
            for lane in range(lanes):
                flags[row, first_channel + lane] = scratch[lane]

    simd.store(state, _LAST_VALUE, last_value)
    simd.store(state, _EQUAL_RUN, equal_run)
    simd.store(state, _GAP_LENGTH, gap)
    simd.store(state, _HIGH_LEVEL, high_level)
    simd.store(state, _HIGH_BAND, high_band)
    simd.store(state, _LOW_LEVEL, low_level)
    simd.store(state, _LOW_BAND, low_band)


@njit(cache=True, nogil=True)
def _filter(traces: np.ndarray, design: _Design, states: np.ndarray, filtered: np.ndarray, flags: np.ndarray) -> None:
    scratch = np.zeros(LANES, np.float32)
    for start in range(0, len(traces), _BATCH_ROWS):
        rows = range(start, min(start + _BATCH_ROWS, len(traces)))
        for tile in range(len(states)):
            _filter_tile(traces, rows, tile * LANES, design, states[tile], scratch, filtered, flags)


def _as_tiles(values: np.ndarray, fill: float) -> np.ndarray:
    """One value for each channel, as (tiles, 16)."""
    padded = np.full(simd.padded(len(values)), fill)
    padded[: len(values)] = values
    return padded.reshape(-1, LANES)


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
        self._design = _Design(
            high_pass=_Stage.at(bottom_hz, rate_hz),
            low_pass=_Stage.at(top_hz, rate_hz),
            bridge_samples=round(_BRIDGE_MS * rate_hz / 1000),
            max_bridged_step=float(max_bridged_step),
        )
        self._states = np.zeros((simd.padded(len(gains)) // LANES, _STATE_LENGTH), np.float32)
        self._states[:, _GAIN : _GAIN + LANES] = _as_tiles(gains, fill=0.0)
        self._states[:, _STUCK_RUN : _STUCK_RUN + LANES] = _as_tiles(stuck_samples, fill=np.inf)
        self._states[:, _GAP_LENGTH : _GAP_LENGTH + LANES] = np.inf  # a signal starts as after a long gap
        self._offsets = np.full(len(gains), np.nan)

    def _as_float32(self, traces: np.ndarray) -> np.ndarray:
        """Each channel's first usable value is taken off, so that float32 keeps a small signal on a large offset."""
        is_unknown = np.isnan(self._offsets)
        if len(traces) and is_unknown.any():
            first_rows = (np.abs(traces) < _MAX_OFFSET).argmax(axis=0)
            firsts = traces[first_rows, np.arange(traces.shape[1])]
            self._offsets = np.where(is_unknown & (np.abs(firsts) < _MAX_OFFSET), firsts, self._offsets)
        with np.errstate(over="ignore"):
            return (traces - self._offsets).astype(np.float32, order="C")

    def __call__(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filtered (samples, channels) block, and GOOD, MISSING or STUCK for each of its samples."""
        has_offsets = not np.isnan(self._offsets).all()
        if traces.dtype != np.float32 or has_offsets:
            traces = self._as_float32(traces)
        filtered = np.empty(traces.shape, np.float32)
        flags = np.zeros(traces.shape, np.uint8)
        _filter(np.ascontiguousarray(traces), self._design, self._states, filtered, flags)
        return filtered, flags


def frequency_response(frequencies_hz: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """The filter's complex gain."""
    bottom_hz, top_hz = band_hz
    warped = 1j * np.tan(np.pi * frequencies_hz / rate_hz)
    high = warped / _Stage.at(bottom_hz, rate_hz).frequency
    low = warped / _Stage.at(min(top_hz, _MAX_CORNER_SHARE * rate_hz), rate_hz).frequency * np.isfinite(top_hz)
    return high**2 / (high**2 + 2**0.5 * high + 1) / (low**2 + 2**0.5 * low + 1)


def undo_high_pass(waveforms: np.ndarray, rate_hz: float, corner_hz: float) -> np.ndarray:
    """Filtered (..., samples) waveforms that start at rest, as they were before the high-pass stage.

    Only a tenth of the corner is left, which keeps their noise from growing without bound.
    """
    samples = waveforms.shape[-1]
    length = samples + round(_UNDOING_CYCLES * rate_hz / corner_hz)
    warped = 1j * np.tan(np.pi * np.fft.rfftfreq(length))

    def denominator(frequency_hz: float) -> np.ndarray:
        corner = _Stage.at(frequency_hz, rate_hz).frequency
        return warped**2 + 2**0.5 * corner * warped + corner**2

    gains = denominator(corner_hz) / denominator(_UNDONE_CORNER_SHARE * corner_hz)
    return np.fft.irfft(np.fft.rfft(waveforms, length) * gains, length)[..., :samples]


def filter_clean(traces: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """For a whole signal that has no faults, such as a simulated one."""
    count = traces.shape[1]
    filtered, _ = CausalFilter(rate_hz, band_hz, gains=np.ones(count), stuck_samples=np.full(count, np.inf))(traces)
    return filtered
