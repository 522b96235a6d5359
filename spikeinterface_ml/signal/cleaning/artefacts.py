"""Marking the frames and channels that an artefact covers. `mark_artefacts`, at the end, lists the rules.

Each rule looks for something that no neuron does, since size alone says nothing: real spikes reach over 100 times the
noise. All look only backwards, so that the stream can use them.
"""

import numpy as np

from ...core.kernels import entry_kernel_using, inlined_kernel, kernel
from ...core.references import by_reference
from .artefact_rules import MIN_FAR_CHANNELS, ArtefactRules, Signals
from .edges import could_have_edge, has_edge, recent_peak
from .far_reach import is_fast, likeness, reaches_far
from .frames import Frames

CLEAR = 0
AFTERMATH = 1  # still loud
TRANSIENT = 2
NOISE_BURST = 3

# All tuned.
_MIN_PEAK = 6.0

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


@kernel
def _correlation_at(filtered: np.ndarray, stop: int, channel: int, lag: int, length: int) -> float:
    product = 0.0
    energy = 1e-9
    earlier_energy = 1e-9
    for row in range(stop - length, stop):
        product += filtered[row, channel] * filtered[row - lag, channel]
        energy += filtered[row, channel] ** 2
        earlier_energy += filtered[row - lag, channel] ** 2
    return product / np.sqrt(energy * earlier_energy)


@kernel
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


@kernel
def _is_sustained(powers: np.ndarray, index: int, channel: int) -> bool:
    if powers[index, channel] < _BURST_POWER:
        return False
    quiet = 0
    for earlier in range(index - BURST_FRAMES + 1, index):
        quiet += powers[earlier, channel] < _BURST_POWER
        if quiet > _MAX_QUIET_FRAMES:
            return False
    return True


@kernel
def _is_noise_burst(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    """For a channel that has been loud throughout."""
    window = range(index - BURST_FRAMES + 1, index + 1)
    peak = 0.0
    for earlier in window:
        peak = max(peak, frames.peaks[earlier, channel])
    fast = 0
    near_the_peak = 0
    for earlier in window:
        fast += is_fast(frames, earlier, channel, rules)
        near_the_peak += frames.powers[earlier, channel] * _MAX_BURST_CREST**2 > peak**2
    return min(fast, near_the_peak) >= BURST_FRAMES // 2


@kernel
def _is_network_burst(signals: Signals, index: int, stop: int, channel: int, rules: ArtefactRules) -> bool:
    """Many cells at once look like noise too. The next channel shares it, unlike a bad wire's, but far ones do not."""
    if rules.close_channels[channel, 0] < 0 or rules.far_channels[channel, MIN_FAR_CHANNELS - 1] < 0:
        return False
    _, correlation = likeness(signals.filtered, stop, channel, rules.close_channels[channel, 0], rules)
    return correlation > _MIN_NEXT_CORRELATION and not reaches_far(signals, index, stop, channel, rules)


@kernel
def _spread(
    signals: Signals, index: int, stop: int, pilot: int, group: range, rules: ArtefactRules, marks: np.ndarray
) -> None:
    """To the group's channels that share the pilot's artefact; to all of them, if most are marked."""
    marked = 0
    for channel in group:
        power = max(signals.frames.powers[index, channel], signals.frames.powers[index - 1, channel])
        if marks[channel] == CLEAR and power > _MIN_SHARED_POWER:
            _, correlation = likeness(signals.filtered, stop, pilot, channel, rules)
            if correlation > _MIN_SHARED_CORRELATION:
                marks[channel] = marks[pilot]
        marked += marks[channel] != CLEAR
    if 2 * marked > len(group):
        for channel in group:
            marks[channel] = marks[pilot]


@inlined_kernel
def _is_loud(powers: np.ndarray, peaks: np.ndarray, index: int, group: range) -> bool:
    for channel in group:
        if powers[index, channel] >= _BURST_POWER or recent_peak(peaks, index, channel) > _MIN_PEAK:
            return True
    return False


@kernel
def _mark_group(signals: Signals, index: int, stop: int, group: range, rules: ArtefactRules, marks: np.ndarray) -> None:
    frames = signals.frames
    close_channels = rules.close_channels
    loudest = group.start
    pilot = -1
    for channel in group:
        peak = frames.peaks[index, channel]
        if peak > frames.peaks[index, loudest]:
            loudest = channel
        if not _is_loud(frames.powers, frames.peaks, index, range(channel, channel + 1)):
            continue
        is_burst = _is_sustained(frames.powers, index, channel) and _is_noise_burst(frames, index, channel, rules)
        if is_burst and not _is_network_burst(signals, index, stop, channel, rules):
            marks[channel] = NOISE_BURST
        elif could_have_edge(frames.peaks, index, channel, close_channels) and has_edge(signals, stop, channel, rules):
            marks[channel] = TRANSIENT
        else:
            continue
        if pilot < 0 or peak > frames.peaks[index, pilot]:
            pilot = channel
    is_large = frames.peaks[index, loudest] > _MIN_PEAK
    if is_large and (reaches_far(signals, index, stop, loudest, rules) or _rings(signals, index, stop, loudest, rules)):
        pilot = loudest
        marks[pilot] = max(marks[pilot], TRANSIENT)
    if pilot >= 0:
        _spread(signals, index, stop, pilot, group, rules, marks)


@entry_kernel_using("signal/cleaning/artefact_rules.py", "signal/cleaning/edges.py", "signal/cleaning/far_reach.py")
def mark_artefacts(signals: Signals, rules: ArtefactRules, first: int, previous: np.ndarray, marks: np.ndarray) -> bool:
    """Add to the (frames, channels) `marks`, from the frame `first` on. Returns whether any is set.

    `previous` is the last row of the call before.
    An artefact starts with a burst of noise, an edge, ringing or a waveform that reaches far. It lasts while a
    channel is loud.
    """
    signals = by_reference(signals)
    rules = by_reference(rules)
    powers = signals.frames.powers
    any_marks = np.uint8(CLEAR)
    for row in range(len(marks)):
        index = first + row
        stop = rules.history + (row + 1) * rules.frame
        for group in range(len(rules.group_bounds) - 1):
            channels = range(rules.group_bounds[group], rules.group_bounds[group + 1])
            if _is_loud(powers, signals.frames.peaks, index, channels):
                _mark_group(signals, index, stop, channels, rules, marks[row])
        before = marks[row - 1] if row else previous
        for channel in range(len(before)):
            if before[channel] != CLEAR and powers[index, channel] > QUIET_POWER:
                marks[row, channel] = max(marks[row, channel], AFTERMATH)
        for mark in marks[row]:
            any_marks |= mark
    return any_marks != CLEAR
