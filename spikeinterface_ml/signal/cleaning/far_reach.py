"""The rule that a cell's field fades with distance, however broad it is, and an artefact's does not."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...core.kernels import kernel
from .artefact_rules import MIN_FAR_CHANNELS, ArtefactRules, Signals
from .frames import Frames

# All tuned.
_MIN_FAR_RATIO = 0.45  # of the far channels' size to the main one's; cells along a probe also fire together
_MIN_FADING = 1.2  # from the close channels to the far ones, over the spread among those
MIN_FAR_CORRELATION = 0.8
_MIN_FAR_SHARE = 0.8
_MAX_SLOW_PEAK = 25.0  # field potentials and ripples reach far too, but they are slow, and smaller than this
_DEAD_POWER = 1e-4


@kernel
def is_fast(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    slow_steps = rules.slow_step_share * frames.powers[index, channel]
    return frames.step_powers[index, channel] > rules.noise_step_power + slow_steps


@kernel
def likeness(filtered: np.ndarray, stop: int, pilot: int, channel: int, rules: ArtefactRules) -> tuple[float, float]:
    """A channel's size over the pilot's, and their correlation, in the two frames before `stop`. Either sign counts.

    Their changes are compared, since the slow parts of many spikes at once add up to much the same everywhere.
    """
    product = 0.0
    pilot_energy = 1e-9
    energy = 1e-9
    for row in range(stop - 2 * rules.frame + rules.change_lag, stop):
        pilot_change = filtered[row, pilot] - filtered[row - rules.change_lag, pilot]
        change = filtered[row, channel] - filtered[row - rules.change_lag, channel]
        product += pilot_change * change
        pilot_energy += pilot_change**2
        energy += change**2
    return abs(product) / pilot_energy, abs(product) / np.sqrt(pilot_energy * energy)


class Footprint(NamedTuple):
    """Sizes over the main channel's."""

    close_mean: float  # 0 without close channels
    far_mean: float
    spread: float  # of each about its mean
    far_count: int
    alike_count: int  # of the far channels that have the main one's waveform


@register_jitable
def does_not_fade(footprint: Footprint, most_far_ratio: float) -> bool:
    """An artefact's gains differ between channels too, but without regard to their places."""
    close_mean, far_mean, spread, far_count, alike_count = footprint
    is_shared = alike_count >= max(MIN_FAR_CHANNELS, _MIN_FAR_SHARE * far_count) and far_mean > _MIN_FAR_RATIO
    return is_shared and (far_mean > most_far_ratio or close_mean - far_mean < _MIN_FADING * spread)


@kernel
def reaches_far(signals: Signals, index: int, stop: int, pilot: int, rules: ArtefactRules) -> bool:
    frames = signals.frames
    far_count = alike_count = close_count = 0
    far_total = far_squares = close_total = close_squares = 0.0
    for channel in rules.far_channels[pilot]:
        if channel < 0 or frames.powers[index, channel] < _DEAD_POWER:
            continue
        far_count += 1
        if is_fast(frames, index, channel, rules) or frames.peaks[index, channel] > _MAX_SLOW_PEAK:
            ratio, correlation = likeness(signals.filtered, stop, pilot, channel, rules)
            alike_count += correlation > MIN_FAR_CORRELATION and ratio > rules.least_far_ratio
            far_total += ratio
            far_squares += ratio**2
    if not alike_count:
        return False
    for channel in rules.close_channels[pilot]:
        if channel >= 0 and frames.powers[index, channel] >= _DEAD_POWER:
            close_count += 1
            ratio, _ = likeness(signals.filtered, stop, pilot, channel, rules)
            close_total += ratio
            close_squares += ratio**2
    close_mean, far_mean = close_total / max(close_count, 1), far_total / far_count
    variances = close_squares / max(close_count, 1) - close_mean**2 + far_squares / far_count - far_mean**2
    footprint = Footprint(close_mean, far_mean, np.sqrt(max(variances / 2, 0.0)), far_count, alike_count)
    return does_not_fade(footprint, rules.far_ratios[pilot])
