"""The rules that no spike is an edge between two levels, or a glitch of one sample."""

import numpy as np

from ...core.kernels import kernel
from .artefact_rules import ArtefactRules, Signals

# All tuned. A spike with a notch can look like an edge on a channel beside its largest. So an edge must be the largest
# there, and be very large or stay for longer.
_MIN_SHARE_OF_LARGEST = 0.8
_MIN_BRIEF_EDGE_SIZE = 45.0
_MAX_UNEVENNESS_STAYING = 0.58
_MIN_EDGE_SIZE = 15.0
_MIN_STEP_SIZE = 30.0  # the trough of a smaller, wide spike is as level as the noise can show
_MIN_EDGE_PEAK = 8.0  # what the filter leaves of that, at the least
_MAX_UNEVENNESS_BEFORE = 0.06  # of its size, plus the range of the noise:
_NOISE_RANGE = 4.0
_MAX_UNEVENNESS_AFTER = 0.35
_MAX_GLITCH_NEIGHBOUR = 0.12


@kernel
def _is_level(raw: np.ndarray, start: int, length: int, channel: int, tolerance: float) -> bool:
    lowest = np.inf
    highest = -np.inf
    for row in range(start, start + length):
        if np.isnan(raw[row, channel]):
            return False
        lowest = min(lowest, raw[row, channel])
        highest = max(highest, raw[row, channel])
    return highest - lowest < tolerance


@kernel
def _is_glitch(raw: np.ndarray, row: int, channel: int, least: float) -> bool:
    baseline = (raw[row - 2, channel] + raw[row + 2, channel]) / 2
    size = abs(raw[row, channel] - baseline)
    beside = abs(raw[row - 1, channel] - baseline) + abs(raw[row + 1, channel] - baseline)
    return size > least and beside < 2 * _MAX_GLITCH_NEIGHBOUR * size


@kernel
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
        return _is_level(raw, stop, rules.edge_level // 2, channel, _MAX_UNEVENNESS_AFTER * size)
    return _is_level(raw, stop, rules.edge_stay, channel, _MAX_UNEVENNESS_STAYING * size)


@kernel
def _is_step(raw: np.ndarray, stop: int, channel: int, noise: float, rules: ArtefactRules) -> bool:
    """One that has risen by that row."""
    start = stop - 2 * rules.step_rise
    size = abs(raw[stop, channel] - raw[start, channel])
    tolerance = _MAX_UNEVENNESS_BEFORE * size + _NOISE_RANGE * noise
    return (
        size > _MIN_STEP_SIZE * noise
        and _is_level(raw, start - rules.edge_stay + 1, rules.edge_stay, channel, tolerance)
        and _is_level(raw, stop, rules.edge_stay, channel, tolerance)
    )


@kernel
def recent_peak(peaks: np.ndarray, index: int, channel: int) -> float:
    return max(peaks[index, channel], peaks[index - 1, channel], peaks[index - 2, channel])


@kernel
def could_have_edge(peaks: np.ndarray, index: int, channel: int, close_channels: np.ndarray) -> bool:
    peak = recent_peak(peaks, index, channel)
    if peak < _MIN_EDGE_PEAK:
        return False
    for other in close_channels[channel]:
        if other >= 0 and peak < _MIN_SHARE_OF_LARGEST * recent_peak(peaks, index, other):
            return False
    return True


@kernel
def has_edge(signals: Signals, stop: int, channel: int, rules: ArtefactRules) -> bool:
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
        if _is_step(raw, row + rules.edge_rise, channel, noise, rules):
            return True
    return False
