"""The rule that no spike has one waveform on distant channels."""

import numpy as np

from ...core.kernels import kernel
from .artefact_rules import ArtefactRules, Signals
from .frames import Frames

# All tuned.
_MAX_SPIKE_LIKE_PEAK = 20.0  # cells along a probe fire together now and then, so a small event must be more even:
_MIN_SPIKE_LIKE_FAR_RATIO = 0.55
MIN_FAR_CHANNELS = 2
_MIN_FAR_CORRELATION = 0.8
_MIN_FAR_SHARE = 0.8
_MAX_SLOW_PEAK = 25.0  # field potentials and ripples reach far too, but they are slow, and smaller than this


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


@kernel
def reaches_far(signals: Signals, index: int, stop: int, pilot: int, rules: ArtefactRules) -> bool:
    frames = signals.frames
    min_ratio = rules.far_ratios[pilot]
    if frames.peaks[index, pilot] < _MAX_SPIKE_LIKE_PEAK:
        min_ratio = max(min_ratio, _MIN_SPIKE_LIKE_FAR_RATIO)
    alive = 0
    alike = 0
    for channel in rules.far_channels[pilot]:
        if channel < 0 or frames.powers[index, channel] == 0:
            continue
        alive += 1
        if is_fast(frames, index, channel, rules) or frames.peaks[index, channel] > _MAX_SLOW_PEAK:
            ratio, correlation = likeness(signals.filtered, stop, pilot, channel, rules)
            alike += ratio > min_ratio and correlation > _MIN_FAR_CORRELATION
    return alike >= max(MIN_FAR_CHANNELS, _MIN_FAR_SHARE * alive)
