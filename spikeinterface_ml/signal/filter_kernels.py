"""The inner loops of the causal filter, which take the channels in tiles of 16."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..core import simd
from ..core.kernels import kernel
from ..core.simd import LANES, add, if_equal, if_less, multiply, multiply_add, splat, subtract

STUCK_FLAG = 2  # a sound sample's is 0, and a missing one's 1
_CORRUPT_SQUARED_STEP = 1e18  # a step of a billion times the noise is a corrupt sample, and would overflow further on
_BATCH_ROWS = 64  # stay in the cache while the tiles take their turns

# A tile's state is these vectors, end to end.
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


class Stage(NamedTuple):
    """The coefficients of one second-order stage."""

    frequency: float  # tan(pi * corner / rate); 0 leaves the stage out
    damping: float
    scale: float

    @staticmethod
    def of(frequency: float, *, resistance: float) -> "Stage":
        """`resistance` is 1 over the quality factor."""
        return Stage(frequency, damping=resistance + frequency, scale=1 / (1 + resistance * frequency + frequency**2))

    @staticmethod
    def at(corner_hz: float, rate_hz: float) -> "Stage":
        """A Butterworth stage."""
        return Stage.of(float(np.tan(np.pi * corner_hz / rate_hz)), resistance=2**0.5)

    @staticmethod
    def with_pole(pole: complex) -> "Stage":
        """And its conjugate, in the units of `frequency`."""
        return Stage.of(float(abs(pole)), resistance=float(-2 * pole.real / abs(pole)))


class Design(NamedTuple):
    high_pass: Stage
    low_pass: Stage
    bridge_samples: int
    max_bridged_step: float


def _as_tiles(values: np.ndarray, fill: float) -> np.ndarray:
    """One value for each channel, as (tiles, 16)."""
    padded = np.full(simd.padded(len(values)), fill)
    padded[: len(values)] = values
    return padded.reshape(-1, LANES)


def new_states(gains: np.ndarray, stuck_samples: np.ndarray) -> np.ndarray:
    """One row for each tile."""
    states = np.zeros((simd.padded(len(gains)) // LANES, _STATE_LENGTH), np.float32)
    states[:, _GAIN : _GAIN + LANES] = _as_tiles(gains, fill=0.0)
    states[:, _STUCK_RUN : _STUCK_RUN + LANES] = _as_tiles(stuck_samples, fill=np.inf)
    states[:, _GAP_LENGTH : _GAP_LENGTH + LANES] = np.inf  # a signal starts as after a long gap
    return states


@kernel
def high_pass(step: Any, level: Any, band: Any, stage: Stage) -> tuple[Any, Any, Any]:
    """The output for one step of the signal, and the new level and band."""
    level = add(level, step)
    passed = multiply(multiply_add(band, splat(-stage.damping), level), splat(stage.scale))
    band = multiply_add(passed, splat(stage.frequency), band)
    level = multiply_add(band, splat(-2 * stage.frequency), level)
    return passed, level, multiply_add(passed, splat(stage.frequency), band)


@kernel
def low_pass(value: Any, level: Any, band: Any, stage: Stage) -> tuple[Any, Any, Any]:
    """Likewise, for one value."""
    if stage.frequency == 0:
        return value, level, band
    rest = multiply(multiply_add(band, splat(-stage.damping), subtract(value, level)), splat(stage.scale))
    band = multiply_add(rest, splat(stage.frequency), band)
    passed = multiply_add(band, splat(stage.frequency), level)
    level = multiply_add(band, splat(stage.frequency), passed)
    return passed, level, multiply_add(rest, splat(stage.frequency), band)


@kernel
def _filter_sound_tile(
    traces: np.ndarray, rows: range, first_channel: int, design: Design, state: np.ndarray, filtered: np.ndarray
) -> bool:
    """The usual case of `_filter_tile`, much faster. False, with the state unchanged, if any sample is faulty."""
    channels = traces.shape[1]
    is_inside = (rows.stop - 1) * channels + first_channel + LANES <= min(traces.size, filtered.size)
    if not is_inside or simd.total(simd.load(state, _GAP_LENGTH)) > 0:
        return False
    gain = simd.load(state, _GAIN)
    stuck_run = simd.load(state, _STUCK_RUN)
    last_value = simd.load(state, _LAST_VALUE)
    equal_run = simd.load(state, _EQUAL_RUN)
    high_level = simd.load(state, _HIGH_LEVEL)
    high_band = simd.load(state, _HIGH_BAND)
    low_level = simd.load(state, _LOW_LEVEL)
    low_band = simd.load(state, _LOW_BAND)

    squared_steps = simd.zeros()  # any fault makes their sum huge or NaN
    for row in rows:
        at = row * channels + first_channel
        value = simd.load(traces, at)
        step = multiply(subtract(value, last_value), gain)
        equal_run = if_equal(value, last_value, add(equal_run, splat(1.0)), simd.zeros())
        squared_steps = if_less(equal_run, stuck_run, multiply_add(step, step, squared_steps), splat(np.inf))
        last_value = value
        passed, high_level, high_band = high_pass(step, high_level, high_band, design.high_pass)
        passed, low_level, low_band = low_pass(passed, low_level, low_band, design.low_pass)
        simd.store(filtered, at, passed)
    if not simd.total(squared_steps) < _CORRUPT_SQUARED_STEP:
        return False

    simd.store(state, _LAST_VALUE, last_value)
    simd.store(state, _EQUAL_RUN, equal_run)
    simd.store(state, _HIGH_LEVEL, high_level)
    simd.store(state, _HIGH_BAND, high_band)
    simd.store(state, _LOW_LEVEL, low_level)
    simd.store(state, _LOW_BAND, low_band)
    return True


@kernel
def _filter_tile(
    traces: np.ndarray,
    rows: range,
    first_channel: int,
    design: Design,
    state: np.ndarray,
    scratch: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Some rows of the 16 channels from `first_channel` on."""
    channels = traces.shape[1]
    lanes = min(LANES, channels - first_channel)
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
        if at + LANES <= traces.size:  # lanes past the last channel hold other samples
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

        passed, high_level, high_band = high_pass(step, high_level, high_band, design.high_pass)
        passed, low_level, low_band = low_pass(passed, low_level, low_band, design.low_pass)
        # In a long gap, both stages are held at rest.
        high_level = if_less(gap, long_gap, high_level, zero)
        high_band = if_less(gap, long_gap, high_band, zero)
        low_level = if_less(gap, long_gap, low_level, zero)
        low_band = if_less(gap, long_gap, low_band, zero)
        passed = if_less(gap, long_gap, passed, zero)
        flag = if_less(equal_run, stuck_run, missing, splat(STUCK_FLAG))

        if at + LANES <= filtered.size:  # lanes past the last channel land on samples that are filtered later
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


@kernel
def _filter_batch(
    traces: np.ndarray,
    rows: range,
    design: Design,
    states: np.ndarray,
    scratch: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    for tile in range(len(states) - 1, -1, -1):  # the last may spill into the first's next row
        if not _filter_sound_tile(traces, rows, tile * LANES, design, states[tile], filtered):
            _filter_tile(traces, rows, tile * LANES, design, states[tile], scratch, filtered, flags)


@njit(cache=True, nogil=True)
def filter_rows(
    traces: np.ndarray, design: Design, states: np.ndarray, filtered: np.ndarray, flags: np.ndarray
) -> None:
    scratch = np.zeros(LANES, np.float32)
    for start in range(0, len(traces), _BATCH_ROWS):
        rows = range(start, min(start + _BATCH_ROWS, len(traces)))
        _filter_batch(traces, rows, design, states, scratch, filtered, flags)


@njit(cache=True, nogil=True)
def take_channels(stored: np.ndarray, channels: np.ndarray, out: np.ndarray) -> None:
    """Into the first rows of `out`."""
    are_all_in_order = len(channels) == stored.shape[1] and (channels == np.arange(len(channels))).all()
    for row in range(len(stored)):
        if are_all_in_order:  # several times as fast
            for column in range(len(channels)):
                out[row, column] = stored[row, column]
        else:
            for column in range(len(channels)):
                out[row, column] = stored[row, np.uint64(channels[column])]  # unsigned: no test for a negative index


@njit(cache=True, nogil=True)
def filter_stored_rows(
    stored: np.ndarray,
    channels: np.ndarray,
    design: Design,
    states: np.ndarray,
    filtered: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Some channels of integers. They become floats batch by batch, which never leave the CPU's cache."""
    scratch = np.zeros(LANES, np.float32)
    batch = np.zeros((_BATCH_ROWS + LANES, len(channels)), np.float32)  # the last tile reads past its row
    for start in range(0, len(stored), _BATCH_ROWS):
        rows = stored[start : start + _BATCH_ROWS]
        take_channels(rows, channels, batch)
        _filter_batch(batch, range(len(rows)), design, states, scratch, filtered[start:], flags[start:])
