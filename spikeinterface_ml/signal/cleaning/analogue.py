"""Telling an analogue input, such as a trigger or a sensor, from an electrode."""

import numpy as np

# All tuned.
# An input swings far more than its noise, and than the electrodes do.
_MIN_SWING = 100.0
_MIN_SWING_OVER_OTHERS = 10.0
# A switched input rests at two levels, and goes back and forth.
_LEVEL_WIDTH = 0.05  # of the distance between them
_MIN_SHARE_AT_LEVELS = 0.9
_MIN_SWITCHES = 4
_RANGE_QUANTILES = (0.02, 0.98)


def _is_switched(values: np.ndarray, low: float, high: float) -> bool:
    places = (values[np.isfinite(values)] - low) / (high - low)
    is_at_a_level = np.minimum(np.abs(places), np.abs(places - 1)) < _LEVEL_WIDTH
    return bool(is_at_a_level.mean() > _MIN_SHARE_AT_LEVELS and np.diff(places > 0.5).sum() >= _MIN_SWITCHES)


def _ranges(values: np.ndarray, quantiles: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, without NaN."""
    ordered = np.sort(values, axis=-1)
    last = (~np.isnan(ordered)).sum(axis=-1, keepdims=True).clip(1) - 1
    low, high = (np.take_along_axis(ordered, (share * last).astype(int), axis=-1)[..., 0] for share in quantiles)
    return np.nan_to_num(low), np.nan_to_num(high)


def _stand_out(swings: np.ndarray) -> np.ndarray:
    typical = np.sort(swings)[(len(swings) - 1) // 2]
    return swings > max(_MIN_SWING, _MIN_SWING_OVER_OTHERS * typical)


def find_analogue_inputs(pieces: np.ndarray) -> np.ndarray:
    """Of (channels, pieces, samples) unfiltered values in units of the noise, from all over a recording."""
    lower_quartiles, upper_quartiles = _ranges(pieces, (0.25, 0.75))
    is_analogue = _stand_out(np.median(upper_quartiles - lower_quartiles, axis=1))
    values = pieces.reshape(len(pieces), -1)
    lows, highs = _ranges(values, _RANGE_QUANTILES)
    for channel in np.flatnonzero(_stand_out(highs - lows)):
        is_analogue[channel] |= _is_switched(values[channel], lows[channel], highs[channel])
    return is_analogue
