"""The causal band-pass filter, which also bridges missing samples.

SpikeInterface's filters keep no state between blocks and spread one NaN over a whole chunk, so they cannot stream.
This one runs on the differences between samples, which removes any offset exactly and without a start-up step.
Its two stages are state-variable filters, which stay accurate in float32 even with a corner of 1 Hz.
"""

import numpy as np
from numba import njit

from ..core import simd
from ..core.simd import LANES, add, if_equal, if_less, multiply, multiply_add, splat, subtract

GOOD, MISSING, STUCK = 0, 1, 2
_BRIDGE_MS = 5.0
_GAIN, _STUCK_RUN, _LAST, _RUN, _GAP, _HIGH, _HIGH_BAND, _LOW, _LOW_BAND = range(0, 9 * LANES, LANES)
_BATCH = 64


def as_floats(traces: np.ndarray) -> np.ndarray:
    """A C-ordered copy in a floating-point type that loses nothing."""
    narrow = traces.dtype.itemsize <= 2 or traces.dtype == np.float32
    return np.array(traces, dtype=np.float32 if narrow else np.float64, order="C")


@njit(no_cpython_wrapper=True)
def _filter_tile(
    traces: np.ndarray,
    rows: range,
    first: int,
    bridge_samples: int,
    high: tuple[float, float, float],
    low: tuple[float, float, float],
    state: np.ndarray,
    spare: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Some rows of the 16 channels from `first` on."""
    channels, zero, one, forever = traces.shape[1], simd.zeros(), splat(1.0), splat(np.inf)
    lanes, too_long = min(LANES, channels - first), splat(bridge_samples + 1)
    gain, stuck_run = simd.load(state, _GAIN), simd.load(state, _STUCK_RUN)
    last, run, gap = simd.load(state, _LAST), simd.load(state, _RUN), simd.load(state, _GAP)
    above, above_band = simd.load(state, _HIGH), simd.load(state, _HIGH_BAND)
    below, below_band = simd.load(state, _LOW), simd.load(state, _LOW_BAND)
    for row in rows:
        at = row * channels + first
        if at + LANES <= traces.size:  # lanes past the last channel hold other samples, and are not stored
            value = simd.load(traces, at)
        else:
            for lane in range(lanes):
                spare[lane] = traces[row, first + lane]
            value = simd.load(spare, 0)
        step = multiply(subtract(value, last), gain)
        # The level after a long gap is unrelated to the level before it.
        step = if_less(gap, too_long, step, multiply(value, zero))
        # A billion times the noise is a corrupt sample, and would overflow further on. NaN fails the test too.
        missing = if_less(multiply(step, step), splat(1e18), zero, one)
        step = if_equal(missing, zero, step, zero)
        run = if_equal(value, last, add(run, one), zero)
        last = if_equal(missing, zero, value, last)
        gap = if_less(run, stuck_run, if_equal(missing, zero, zero, add(gap, one)), forever)

        above = add(above, step)
        passed = multiply(multiply_add(above_band, splat(-high[1]), above), splat(high[2]))
        band = multiply_add(passed, splat(high[0]), above_band)
        above_band = if_less(gap, too_long, multiply_add(passed, splat(high[0]), band), zero)
        above = if_less(gap, too_long, multiply_add(band, splat(-2 * high[0]), above), zero)
        if low[0] > 0:
            rest = multiply(multiply_add(below_band, splat(-low[1]), subtract(passed, below)), splat(low[2]))
            band = multiply_add(rest, splat(low[0]), below_band)
            passed = multiply_add(band, splat(low[0]), below)
            below_band = if_less(gap, too_long, multiply_add(rest, splat(low[0]), band), zero)
            below = if_less(gap, too_long, multiply_add(band, splat(low[0]), passed), zero)
        passed, flag = if_less(gap, too_long, passed, zero), if_less(run, stuck_run, missing, splat(STUCK))

        if lanes == LANES:
            simd.store(filtered, at, passed)
        else:
            simd.store(spare, 0, passed)
            for lane in range(lanes):
                filtered[row, first + lane] = spare[lane]
        if simd.total(flag) > 0:
            simd.store(spare, 0, flag)
            for lane in range(lanes):
                flags[row, first + lane] = spare[lane]
    for offset, vector in ((_LAST, last), (_RUN, run), (_GAP, gap), (_HIGH, above), (_HIGH_BAND, above_band)):
        simd.store(state, offset, vector)
    simd.store(state, _LOW, below)
    simd.store(state, _LOW_BAND, below_band)


@njit(cache=True, nogil=True)
def _filter(
    traces: np.ndarray,
    bridge_samples: int,
    high: tuple[float, float, float],
    low: tuple[float, float, float],
    states: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    spare = np.zeros(LANES, np.float32)
    for start in range(0, len(traces), _BATCH):
        rows = range(start, min(start + _BATCH, len(traces)))
        for tile in range(len(states)):
            _filter_tile(traces, rows, tile * LANES, bridge_samples, high, low, states[tile], spare, filtered, flags)


def _coefficients(corner_hz: float, rate_hz: float) -> tuple[float, float, float]:
    warped = float(np.tan(np.pi * corner_hz / rate_hz))
    return warped, 2**0.5 + warped, 1 / (1 + 2**0.5 * warped + warped**2)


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
        self._high = _coefficients(band_hz[0], rate_hz)
        self._low = _coefficients(min(band_hz[1], 0.4 * rate_hz) if np.isfinite(band_hz[1]) else 0.0, rate_hz)
        self._bridge_samples, count = round(_BRIDGE_MS * rate_hz / 1000), len(gains)
        state = np.zeros((_LOW_BAND // LANES + 1, simd.padded(count)), np.float32)
        state[_STUCK_RUN // LANES] = state[_GAP // LANES] = np.inf
        state[_GAIN // LANES, :count], state[_STUCK_RUN // LANES, :count] = gains, stuck_samples
        self._states = state.reshape(len(state), -1, LANES).swapaxes(0, 1).reshape(-1, len(state) * LANES).copy()
        self._offsets = np.full(count, np.nan)

    def _narrowed(self, traces: np.ndarray) -> np.ndarray:
        """Each channel's first value is taken off, so that float32 keeps a small signal on a large offset."""
        if len(traces) and np.isnan(self._offsets).any():
            firsts = traces[(np.abs(traces) < 1e30).argmax(axis=0), np.arange(traces.shape[1])]
            self._offsets = np.where(np.isnan(self._offsets) & (np.abs(firsts) < 1e30), firsts, self._offsets)
        with np.errstate(over="ignore"):
            return (traces - self._offsets).astype(np.float32, order="C")

    def __call__(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filtered (samples, channels) block, and GOOD, MISSING or STUCK for each of its samples."""
        if traces.dtype != np.float32 or not np.isnan(self._offsets).all():
            traces = self._narrowed(traces)
        filtered, flags = np.empty(traces.shape, np.float32), np.zeros(traces.shape, np.uint8)
        _filter(
            np.ascontiguousarray(traces), self._bridge_samples, self._high, self._low, self._states, filtered, flags
        )
        return filtered, flags
