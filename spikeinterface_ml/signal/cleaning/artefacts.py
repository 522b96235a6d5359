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
_MIN_FAR_UM = 45.0
_FAR_UM = (100.0, 300.0)
_FAR_QUANTILE = 0.6  # on a short probe, channels beyond this quantile of the distances count as far
_MAX_FAR_CHANNELS = 12
_MIN_FAR_CHANNELS = 2
_MIN_FAR_CORRELATION = 0.8
_MIN_FAR_SHARE = 0.8
_MIN_OWN_GROUP = 8  # a shank or a well this large is judged on its own

# Field potentials and ripples reach far too, but they are slower than this, and smaller than the second.
_SLOW_HZ = 520.0
_MAX_SLOW_PEAK = 25.0
_NOISE_HZ = 3500.0  # the typical frequency of a channel's noise, at most this share of the sampling rate:
_MAX_NOISE_SHARE = 0.3
_NOISE_STEP_MARGIN = 1.5

# An edge: the unfiltered signal is level, jumps within this time, and is level again.
_EDGE_RISE_MS = 0.07
_EDGE_LEVEL_MS = 0.3
_MIN_EDGE_LEVEL_SAMPLES = 5
_MIN_EDGE_SIZE = 8.0
_MAX_EDGE_UNEVENNESS = 0.35  # of its size
# A glitch: one sample stands out alone, at a rate at which the narrowest spikes have several.
_MIN_GLITCH_RATE_HZ = 24_000
_MAX_GLITCH_NEIGHBOUR = 0.12

# A burst of noise: nearly all of the last frames are loud, and no peak stands out of them as a spike would.
BURST_FRAMES = 20
_MAX_QUIET_FRAMES = 2
_BURST_POWER = 2.5**2
_MAX_BURST_CREST = 5.5  # over the size that half of those frames reach

# The channels that share an artefact, and when it is over.
_MIN_SHARED_CORRELATION = 0.6
_MIN_SHARED_POWER = 2.0**2
QUIET_POWER = 1.7**2


class ArtefactRules(NamedTuple):
    """Lengths are in samples."""

    frame: int
    history: int  # the rows that the signals must have before their first frame
    edge_rise: int  # on each side of an edge's middle
    edge_level: int
    finds_glitches: bool
    noise_step_power: float
    slow_step_share: float
    group_bounds: np.ndarray  # the channels of a group are consecutive
    far_channels: np.ndarray  # (channels, some), filled with -1
    far_ratios: np.ndarray  # no spike is this large there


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
    edge_rise = max(round(_EDGE_RISE_MS * rate_hz / 1000), 1)
    edge_level = max(round(_EDGE_LEVEL_MS * rate_hz / 1000), _MIN_EDGE_LEVEL_SAMPLES)
    return ArtefactRules(
        frame=frame,
        history=max(frame, 2 * (edge_rise + edge_level)),
        edge_rise=edge_rise,
        edge_level=edge_level,
        finds_glitches=rate_hz >= _MIN_GLITCH_RATE_HZ,
        noise_step_power=_NOISE_STEP_MARGIN * _step_share(min(_NOISE_HZ, _MAX_NOISE_SHARE * rate_hz), rate_hz),
        slow_step_share=_step_share(_SLOW_HZ, rate_hz),
        group_bounds=np.flatnonzero(np.diff(layout.group_indices, prepend=-1, append=-1)),
        far_channels=far_channels,
        far_ratios=far_ratios,
    )


class Signals(NamedTuple):
    """Both have `history` rows before the first frame to be marked, and `frames` has BURST_FRAMES."""

    raw: np.ndarray
    raw_gains: np.ndarray
    filtered: np.ndarray
    frames: Frames


_kernel = njit(no_cpython_wrapper=True, error_model="numpy")


@_kernel
def _is_fast(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    slow_steps = rules.slow_step_share * frames.powers[index, channel]
    return frames.step_powers[index, channel] > rules.noise_step_power + slow_steps


@_kernel
def _likeness(filtered: np.ndarray, stop: int, length: int, pilot: int, channel: int) -> tuple[float, float]:
    """A channel's size over the pilot's, and their correlation, in the rows before `stop`. Either sign counts."""
    product = 0.0
    pilot_energy = 1e-9
    energy = 1e-9
    for row in range(stop - length, stop):
        product += filtered[row, pilot] * filtered[row, channel]
        pilot_energy += filtered[row, pilot] ** 2
        energy += filtered[row, channel] ** 2
    return abs(product) / pilot_energy, abs(product) / np.sqrt(pilot_energy * energy)


@_kernel
def _reaches_far(signals: Signals, index: int, stop: int, pilot: int, rules: ArtefactRules) -> bool:
    frames = signals.frames
    alive = 0
    alike = 0
    for channel in rules.far_channels[pilot]:
        if channel < 0 or frames.powers[index, channel] == 0:
            continue
        alive += 1
        if _is_fast(frames, index, channel, rules) or frames.peaks[index, channel] > _MAX_SLOW_PEAK:
            ratio, correlation = _likeness(signals.filtered, stop, 2 * rules.frame, pilot, channel)
            alike += ratio > rules.far_ratios[pilot] and correlation > _MIN_FAR_CORRELATION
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
    return size > 2 * least and beside < 2 * _MAX_GLITCH_NEIGHBOUR * size


@_kernel
def _has_edge(signals: Signals, stop: int, channel: int, rules: ArtefactRules) -> bool:
    """In the last frame that has enough signal after it."""
    raw = signals.raw
    least = _MIN_EDGE_SIZE / signals.raw_gains[channel]
    reach = rules.edge_rise + rules.edge_level
    for row in range(stop - reach - rules.frame, stop - reach):
        if rules.finds_glitches and _is_glitch(raw, row, channel, least):
            return True
        size = abs(raw[row + rules.edge_rise, channel] - raw[row - rules.edge_rise, channel])
        if not size > least:
            continue
        tolerance = _MAX_EDGE_UNEVENNESS * size
        is_level_before = _is_level(raw, row - reach + 1, rules.edge_level, channel, tolerance)
        if is_level_before and _is_level(raw, row + rules.edge_rise, rules.edge_level, channel, tolerance):
            return True
    return False


@_kernel
def _is_noise_burst(frames: Frames, index: int, channel: int, rules: ArtefactRules) -> bool:
    window = range(index - BURST_FRAMES + 1, index + 1)
    quiet = 0
    peak = 0.0
    for earlier in window:
        quiet += frames.powers[earlier, channel] < _BURST_POWER
        if quiet > _MAX_QUIET_FRAMES:
            return False
        peak = max(peak, frames.peaks[earlier, channel])
    fast = 0
    near_the_peak = 0
    for earlier in window:
        fast += _is_fast(frames, earlier, channel, rules)
        near_the_peak += frames.powers[earlier, channel] * _MAX_BURST_CREST**2 > peak**2
    return min(fast, near_the_peak) >= BURST_FRAMES // 2


@_kernel
def _spread(signals: Signals, index: int, stop: int, pilot: int, group: range, frame: int, marks: np.ndarray) -> None:
    """To the group's channels that share the pilot's artefact; to all of them, if most are marked."""
    marked = 0
    for channel in group:
        if marks[channel] == CLEAR and signals.frames.powers[index, channel] > _MIN_SHARED_POWER:
            _, correlation = _likeness(signals.filtered, stop, 2 * frame, pilot, channel)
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
        if frames.powers[index, channel] > _BURST_POWER and _is_noise_burst(frames, index, channel, rules):
            marks[channel] = NOISE_BURST
        elif max(peak, frames.peaks[index - 1, channel]) > _MIN_PEAK and _has_edge(signals, stop, channel, rules):
            marks[channel] = TRANSIENT
        else:
            continue
        if pilot < 0 or peak > frames.peaks[index, pilot]:
            pilot = channel
    if frames.peaks[index, loudest] > _MIN_PEAK and _reaches_far(signals, index, stop, loudest, rules):
        pilot = loudest
        marks[pilot] = max(marks[pilot], TRANSIENT)
    if pilot >= 0:
        _spread(signals, index, stop, pilot, group, rules.frame, marks)


@njit(cache=True, nogil=True)
def mark_artefacts(signals: Signals, rules: ArtefactRules, previous: np.ndarray) -> np.ndarray:
    """(frames, channels) of CLEAR, TRANSIENT or NOISE_BURST. `previous` is the last row of the call before.

    An artefact starts with a burst of noise, an edge or a waveform that reaches far. It lasts while a channel is loud.
    """
    powers = signals.frames.powers
    marks = np.zeros((len(powers) - BURST_FRAMES, powers.shape[1]), np.uint8)
    for row in range(len(marks)):
        index = BURST_FRAMES + row
        stop = rules.history + (row + 1) * rules.frame
        for group in range(len(rules.group_bounds) - 1):
            channels = range(rules.group_bounds[group], rules.group_bounds[group + 1])
            _mark_group(signals, index, stop, channels, rules, marks[row])
        before = marks[row - 1] if row else previous
        for channel in range(len(before)):
            if before[channel] != CLEAR and powers[index, channel] > QUIET_POWER:
                marks[row, channel] = max(marks[row, channel], before[channel])
    return marks
