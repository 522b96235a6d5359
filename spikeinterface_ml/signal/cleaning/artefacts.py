"""Marking the frames and channels that an artefact covers. `mark_artefacts`, at the end, lists the rules.

Each rule looks for something that no neuron does, since size alone says nothing: real spikes reach over 100 times the
noise. All look only backwards, so that the stream can use them.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..geometry import Layout
from .frames import Frames

CLEAR = 0
TRANSIENT = 1
NOISE_BURST = 2

# All tuned.
_MIN_PEAK = 6.0

# One waveform on distant channels. A spike falls at least as 1 / (1 + (distance / _SPIKE_REACH_UM)²).
_SPIKE_REACH_UM = 60.0
_MIN_FAR_RATIO = 0.35
_MAX_SPIKE_LIKE_PEAK = 20.0  # cells along a probe fire together now and then, so a small event must be more even:
_MIN_SPIKE_LIKE_FAR_RATIO = 0.55
_MIN_FAR_UM = 45.0
_FAR_UM = (100.0, 300.0)
_FAR_QUANTILE = 0.6  # on a short probe, channels beyond this quantile of the distances count as far
_MAX_FAR_CHANNELS = 12
_MIN_FAR_CHANNELS = 2
_MIN_FAR_CORRELATION = 0.8
_MIN_FAR_SHARE = 0.8
_CHANGE_MS = 0.12
_MIN_OWN_GROUP = 8  # a shank or a well this large is judged on its own

# Field potentials and ripples reach far too, but they are slower than this, and smaller than the second.
_SLOW_HZ = 520.0
_MAX_SLOW_PEAK = 25.0
_NOISE_HZ = 3500.0  # the typical frequency of a channel's noise, at most this share of the sampling rate:
_MAX_NOISE_SHARE = 0.3
_NOISE_STEP_MARGIN = 1.5

# An edge: the unfiltered signal is level, jumps within this time, and is level again. A spike with a notch can do that
# on a channel beside its largest. So an edge must be the largest there, and be very large or stay for longer.
_MAX_CLOSE_CHANNELS = 7
_MIN_SHARE_OF_LARGEST = 0.8
_MIN_BRIEF_EDGE_SIZE = 45.0
_EDGE_STAY_MS = 0.8
_MAX_UNEVENNESS_STAYING = 0.58
_EDGE_RISE_MS = 0.07
_EDGE_LEVEL_MS = 0.3
_MIN_EDGE_LEVEL_SAMPLES = 5
_MIN_EDGE_SIZE = 15.0
_MIN_EDGE_PEAK = 8.0  # what the filter leaves of that, at the least
_MAX_UNEVENNESS_BEFORE = 0.06  # of its size, plus the range of the noise:
_NOISE_RANGE = 4.0
_MAX_UNEVENNESS_AFTER = 0.35
# An amplifier that passes this frequency lets an edge through faster than a spike rises. Its steepest step is then ...
_AMPLIFIER_HZ = 7500.0
_MAX_STEEPEST_SHARE = 0.75  # ... twice that over the sampling rate, or this share of the edge if that is less
# A glitch: one sample stands out alone, at a rate at which the narrowest spikes have several.
_MIN_GLITCH_RATE_HZ = 24_000
_MAX_GLITCH_NEIGHBOUR = 0.12

# Ringing: a large wave comes back after one period, and upside down after half of it.
_MIN_RINGING_POWER = 6.0**2
_MAX_RINGING_PERIOD_FRAMES = 1.45  # a complex spike's spikelets are slower
_MIN_RINGING_CORRELATION = 0.96

# A burst of noise: nearly all of the last frames are loud, and no peak stands out of them as a spike would.
BURST_FRAMES = 20
_MAX_QUIET_FRAMES = 2
_BURST_POWER = 2.5**2
_MAX_BURST_CREST = 3.8  # over the size that half of those frames reach
_MIN_NEXT_CORRELATION = 0.3

# The channels that share an artefact, and when it is over.
_MIN_SHARED_CORRELATION = 0.6
_MIN_SHARED_POWER = 2.0**2
QUIET_POWER = 1.7**2


class ArtefactRules(NamedTuple):
    """Lengths are in samples."""

    frame: int
    history: int  # the rows that the signals must have before their first frame
    change_lag: int
    edge_rise: int  # on each side of an edge's middle
    edge_level: int
    edge_stay: int
    edge_steepest_share: float
    finds_glitches: bool
    noise_step_power: float
    slow_step_share: float
    group_bounds: np.ndarray  # the channels of a group are consecutive
    far_channels: np.ndarray  # (channels, some), filled with -1
    far_ratios: np.ndarray  # no spike is this large there
    close_channels: np.ndarray  # the same for the others close by, from near to far


def _step_share(frequency_hz: float, rate_hz: float) -> float:
    """The power of a sine wave's steps over its own."""
    return float((2 * np.sin(np.pi * frequency_hz / rate_hz)) ** 2)


def _far_from(channel: int, layout: Layout) -> np.ndarray:
    distances_um = layout.distances_um[channel]
    is_candidate = np.arange(len(layout)) != channel
    if np.isfinite(distances_um).sum() >= _MIN_OWN_GROUP:
        is_candidate &= np.isfinite(distances_um)
    candidates = np.flatnonzero(is_candidate)
    candidates = candidates[np.argsort(distances_um[candidates], kind="stable")]
    if not len(candidates):
        return candidates
    nearest_um, farthest_um = _FAR_UM
    nearest_um = min(nearest_um, distances_um[candidates[int(_FAR_QUANTILE * len(candidates))]])
    far = candidates[distances_um[candidates] >= max(nearest_um, _MIN_FAR_UM)]
    far = far[: max((distances_um[far] <= farthest_um).sum(), _MAX_FAR_CHANNELS)]
    return far[:: 1 + (len(far) - 1) // _MAX_FAR_CHANNELS] if len(far) else far


def make_artefact_rules(layout: Layout, *, rate_hz: float, frame: int) -> ArtefactRules:
    far_channels = np.full((len(layout), _MAX_FAR_CHANNELS), -1, np.int64)
    far_ratios = np.full(len(layout), np.inf)
    for channel in range(len(layout)):
        far = _far_from(channel, layout)
        if len(far):
            far_channels[channel, : len(far)] = far
            distance_um = layout.distances_um[channel, far[len(far) // 2]]
            far_ratios[channel] = max(1 / (1 + (distance_um / _SPIKE_REACH_UM) ** 2), _MIN_FAR_RATIO)
    close = np.pad(layout.neighbours(_MIN_FAR_UM, _MAX_CLOSE_CHANNELS), ((0, 0), (0, 1)), constant_values=len(layout))
    edge_rise = max(round(_EDGE_RISE_MS * rate_hz / 1000), 1)
    edge_level = max(round(_EDGE_LEVEL_MS * rate_hz / 1000), _MIN_EDGE_LEVEL_SAMPLES)
    edge_stay = max(round(_EDGE_STAY_MS * rate_hz / 1000), edge_level)
    return ArtefactRules(
        frame=frame,
        history=max(2 * frame, 2 * edge_rise + edge_level + edge_stay),
        change_lag=max(round(_CHANGE_MS * rate_hz / 1000), 1),
        edge_rise=edge_rise,
        edge_level=edge_level,
        edge_stay=edge_stay,
        edge_steepest_share=min(2 * _AMPLIFIER_HZ / rate_hz, _MAX_STEEPEST_SHARE),
        finds_glitches=rate_hz >= _MIN_GLITCH_RATE_HZ,
        noise_step_power=_NOISE_STEP_MARGIN * _step_share(min(_NOISE_HZ, _MAX_NOISE_SHARE * rate_hz), rate_hz),
        slow_step_share=_step_share(_SLOW_HZ, rate_hz),
        group_bounds=np.flatnonzero(np.diff(layout.group_indices, prepend=-1, append=-1)),
        far_channels=far_channels,
        far_ratios=far_ratios,
        close_channels=np.where(close < len(layout), close, -1)[:, 1:].copy(),
    )


class Signals(NamedTuple):
    """Both have `history` rows before the first frame to be marked, and `frames` has BURST_FRAMES."""

    raw: np.ndarray
    raw_gains: np.ndarray
    filtered: np.ndarray
    frames: Frames


# Nothing here allocates, and counting references to so many arrays would cost more than the rules do.
_kernel = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)


@_kernel
def _is_fast(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    slow_steps = rules.slow_step_share * frames.powers[index, channel]
    return frames.step_powers[index, channel] > rules.noise_step_power + slow_steps


@_kernel
def _likeness(filtered: np.ndarray, stop: int, pilot: int, channel: int, rules: ArtefactRules) -> tuple[float, float]:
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


@_kernel
def _reaches_far(signals: Signals, index: int, stop: int, pilot: int, rules: ArtefactRules) -> bool:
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
        if _is_fast(frames, index, channel, rules) or frames.peaks[index, channel] > _MAX_SLOW_PEAK:
            ratio, correlation = _likeness(signals.filtered, stop, pilot, channel, rules)
            alike += ratio > min_ratio and correlation > _MIN_FAR_CORRELATION
    return alike >= max(_MIN_FAR_CHANNELS, _MIN_FAR_SHARE * alive)


@_kernel
def _is_level(raw: np.ndarray, start: int, length: int, channel: int, tolerance: float) -> bool:
    lowest = np.inf
    highest = -np.inf
    for row in range(start, start + length):
        if np.isnan(raw[row, channel]):
            return False
        lowest = min(lowest, raw[row, channel])
        highest = max(highest, raw[row, channel])
    return highest - lowest < tolerance


@_kernel
def _is_glitch(raw: np.ndarray, row: int, channel: int, least: float) -> bool:
    baseline = (raw[row - 2, channel] + raw[row + 2, channel]) / 2
    size = abs(raw[row, channel] - baseline)
    beside = abs(raw[row - 1, channel] - baseline) + abs(raw[row + 1, channel] - baseline)
    return size > least and beside < 2 * _MAX_GLITCH_NEIGHBOUR * size


@_kernel
def _is_edge(raw: np.ndarray, row: int, channel: int, noise: float, rules: ArtefactRules) -> bool:
    start = row - rules.edge_rise
    stop = row + rules.edge_rise
    size = abs(raw[stop, channel] - raw[start, channel])
    steepest = 0.0
    for sample in range(start, stop):
        steepest = max(steepest, abs(raw[sample + 1, channel] - raw[sample, channel]))
    tolerance_before = _MAX_UNEVENNESS_BEFORE * size + _NOISE_RANGE * noise
    if steepest < rules.edge_steepest_share * size:
        return False
    if not _is_level(raw, start - rules.edge_level + 1, rules.edge_level, channel, tolerance_before):
        return False
    if size > _MIN_BRIEF_EDGE_SIZE * noise:
        return _is_level(raw, stop, rules.edge_level, channel, _MAX_UNEVENNESS_AFTER * size)
    return _is_level(raw, stop, rules.edge_stay, channel, _MAX_UNEVENNESS_STAYING * size)


@_kernel
def _recent_peak(peaks: np.ndarray, index: int, channel: int) -> float:
    return max(peaks[index, channel], peaks[index - 1, channel], peaks[index - 2, channel])


@_kernel
def _could_have_edge(peaks: np.ndarray, index: int, channel: int, close_channels: np.ndarray) -> bool:
    peak = _recent_peak(peaks, index, channel)
    if peak < _MIN_EDGE_PEAK:
        return False
    for other in close_channels[channel]:
        if other >= 0 and peak < _MIN_SHARE_OF_LARGEST * _recent_peak(peaks, index, other):
            return False
    return True


@_kernel
def _has_edge(signals: Signals, stop: int, channel: int, rules: ArtefactRules) -> bool:
    """In the last frame that has enough signal after it."""
    raw = signals.raw
    noise = 1 / signals.raw_gains[channel]
    reach = rules.edge_rise + rules.edge_stay
    for row in range(stop - reach - rules.frame, stop - reach):
        if rules.finds_glitches and _is_glitch(raw, row, channel, _MIN_EDGE_SIZE * noise):
            return True
        jump = abs(raw[row + rules.edge_rise, channel] - raw[row - rules.edge_rise, channel])
        if jump > _MIN_EDGE_SIZE * noise and _is_edge(raw, row, channel, noise, rules):
            return True
    return False


@_kernel
def _correlation_at(filtered: np.ndarray, stop: int, channel: int, lag: int, length: int) -> float:
    product = 0.0
    energy = 1e-9
    earlier_energy = 1e-9
    for row in range(stop - length, stop):
        product += filtered[row, channel] * filtered[row - lag, channel]
        energy += filtered[row, channel] ** 2
        earlier_energy += filtered[row - lag, channel] ** 2
    return product / np.sqrt(energy * earlier_energy)


@_kernel
def _rings(signals: Signals, index: int, stop: int, channel: int, rules: ArtefactRules) -> bool:
    powers = signals.frames.powers
    if min(powers[index, channel], powers[index - 1, channel], powers[index - 2, channel]) < _MIN_RINGING_POWER:
        return False
    longest = int(_MAX_RINGING_PERIOD_FRAMES * rules.frame)
    is_inverted = False
    for lag in range(1, longest + 1):
        correlation = _correlation_at(signals.filtered, stop, channel, lag, longest)
        if is_inverted and correlation > _MIN_RINGING_CORRELATION:
            return True
        is_inverted |= correlation < -_MIN_RINGING_CORRELATION
    return False


@_kernel
def _is_sustained(powers: np.ndarray, index: int, channel: int) -> bool:
    if powers[index, channel] < _BURST_POWER:
        return False
    quiet = 0
    for earlier in range(index - BURST_FRAMES + 1, index):
        quiet += powers[earlier, channel] < _BURST_POWER
        if quiet > _MAX_QUIET_FRAMES:
            return False
    return True


@_kernel
def _is_noise_burst(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    """For a channel that has been loud throughout."""
    window = range(index - BURST_FRAMES + 1, index + 1)
    peak = 0.0
    for earlier in window:
        peak = max(peak, frames.peaks[earlier, channel])
    fast = 0
    near_the_peak = 0
    for earlier in window:
        fast += _is_fast(frames, earlier, channel, rules)
        near_the_peak += frames.powers[earlier, channel] * _MAX_BURST_CREST**2 > peak**2
    return min(fast, near_the_peak) >= BURST_FRAMES // 2


@_kernel
def _is_network_burst(signals: Signals, index: int, stop: int, channel: int, rules: ArtefactRules) -> bool:
    """Many cells at once look like noise too. The next channel shares it, unlike a bad wire's, but far ones do not."""
    if rules.close_channels[channel, 0] < 0 or rules.far_channels[channel, _MIN_FAR_CHANNELS - 1] < 0:
        return False
    _, correlation = _likeness(signals.filtered, stop, channel, rules.close_channels[channel, 0], rules)
    return correlation > _MIN_NEXT_CORRELATION and not _reaches_far(signals, index, stop, channel, rules)


@_kernel
def _spread(
    signals: Signals, index: int, stop: int, pilot: int, group: range, rules: ArtefactRules, marks: np.ndarray
) -> None:
    """To the group's channels that share the pilot's artefact; to all of them, if most are marked."""
    marked = 0
    for channel in group:
        power = max(signals.frames.powers[index, channel], signals.frames.powers[index - 1, channel])
        if marks[channel] == CLEAR and power > _MIN_SHARED_POWER:
            _, correlation = _likeness(signals.filtered, stop, pilot, channel, rules)
            if correlation > _MIN_SHARED_CORRELATION:
                marks[channel] = marks[pilot]
        marked += marks[channel] != CLEAR
    if 2 * marked > len(group):
        for channel in group:
            marks[channel] = marks[pilot]


@_kernel
def _mark_group(signals: Signals, index: int, stop: int, group: range, rules: ArtefactRules, marks: np.ndarray) -> None:
    frames = signals.frames
    loudest = group.start
    pilot = -1
    for channel in group:
        peak = frames.peaks[index, channel]
        if peak > frames.peaks[index, loudest]:
            loudest = channel
        is_burst = _is_sustained(frames.powers, index, channel) and _is_noise_burst(frames, index, channel, rules)
        if is_burst and not _is_network_burst(signals, index, stop, channel, rules):
            marks[channel] = NOISE_BURST
        elif _could_have_edge(frames.peaks, index, channel, rules.close_channels) and _has_edge(
            signals, stop, channel, rules
        ):
            marks[channel] = TRANSIENT
        else:
            continue
        if pilot < 0 or peak > frames.peaks[index, pilot]:
            pilot = channel
    is_large = frames.peaks[index, loudest] > _MIN_PEAK
    if is_large and (
        _reaches_far(signals, index, stop, loudest, rules) or _rings(signals, index, stop, loudest, rules)
    ):
        pilot = loudest
        marks[pilot] = max(marks[pilot], TRANSIENT)
    if pilot >= 0:
        _spread(signals, index, stop, pilot, group, rules, marks)


@_kernel
def _is_loud(powers: np.ndarray, peaks: np.ndarray, index: int, group: range) -> bool:
    for channel in group:
        if powers[index, channel] > _BURST_POWER or _recent_peak(peaks, index, channel) > _MIN_PEAK:
            return True
    return False


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def mark_artefacts(signals: Signals, rules: ArtefactRules, previous: np.ndarray, marks: np.ndarray) -> None:
    """Fill in `marks`, which are (frames, channels) and CLEAR. `previous` is the last row of the call before.

    An artefact starts with a burst of noise, an edge, ringing or a waveform that reaches far. It lasts while a
    channel is loud.
    """
    powers = signals.frames.powers
    for row in range(len(marks)):
        index = BURST_FRAMES + row
        stop = rules.history + (row + 1) * rules.frame
        for group in range(len(rules.group_bounds) - 1):
            channels = range(rules.group_bounds[group], rules.group_bounds[group + 1])
            if _is_loud(powers, signals.frames.peaks, index, channels):
                _mark_group(signals, index, stop, channels, rules, marks[row])
        before = marks[row - 1] if row else previous
        for channel in range(len(before)):
            if before[channel] != CLEAR and powers[index, channel] > QUIET_POWER:
                marks[row, channel] = max(marks[row, channel], before[channel])
