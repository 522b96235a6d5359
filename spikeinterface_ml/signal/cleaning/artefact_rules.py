"""What the rules for artefacts read: the signals, and the lengths and channels that suit a recording."""

from typing import NamedTuple

import numpy as np

from ..geometry import Layout
from .frames import Frames

# All tuned.

# Far channels.
MIN_FAR_CHANNELS = 2
_CLOSE_UM = 45.0
_VOLLEY_RATIO = 0.55  # distant Purkinje cells fire at once, but each one's field falls below this somewhere
_MIN_FAR_UM = 75.0
_BROADEST_UM = 220.0  # the width of the broadest footprint, which falls as a dipole's field does
_FAR_UM = (100.0, 300.0)
_FAR_QUANTILE = 0.6  # on a short probe, channels beyond this quantile of the distances count as far
_MAX_FAR_CHANNELS = 12
_MIN_OWN_GROUP = 8  # a shank or a well this large is judged on its own
_MAX_CLOSE_CHANNELS = 7
_CHANGE_MS = 0.12

# Field potentials and ripples are slower than this.
_SLOW_HZ = 520.0
_NOISE_HZ = 3500.0  # the typical frequency of a channel's noise, at most this share of the sampling rate:
_MAX_NOISE_SHARE = 0.3
_NOISE_STEP_MARGIN = 1.5

# An edge: the unfiltered signal is level, jumps within the rise time, and is level again.
_EDGE_RISE_MS = 0.07
_EDGE_LEVEL_MS = 0.3
_EDGE_STAY_MS = 0.8
_MIN_EDGE_LEVEL_SAMPLES = 6
_STEP_RISE_MS = 0.25  # a step rises more slowly, but then stays quite level
# An amplifier that passes this frequency lets an edge through faster than a spike rises. Its steepest step is then ...
_AMPLIFIER_HZ = 7500.0
_MAX_STEEPEST_SHARE = 0.75  # ... twice that over the sampling rate, or this share of the edge if that is less
_MIN_GLITCH_RATE_HZ = 24_000  # at which the narrowest spikes have several samples


class ArtefactRules(NamedTuple):
    """Lengths are in samples."""

    frame: int
    history: int  # the rows that the signals must have before their first frame
    change_lag: int
    edge_rise: int  # on each side of an edge's middle
    edge_level: int
    edge_stay: int
    edge_steepest_share: float
    step_rise: int  # 0 where spikes may be steps
    finds_glitches: bool
    noise_step_power: float
    slow_step_share: float
    group_bounds: np.ndarray  # the channels of a group are consecutive
    far_channels: np.ndarray  # (channels, some), filled with -1
    least_far_ratio: float  # a far channel with less does not share an artefact
    far_ratios: np.ndarray  # no spike is this large there, over its main channel
    close_channels: np.ndarray  # as the far ones, for the others close by, from near to far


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


def make_artefact_rules(layout: Layout, *, rate_hz: float, frame: int, has_slow_spikes: bool = False) -> ArtefactRules:
    far_channels = np.full((len(layout), _MAX_FAR_CHANNELS), -1, np.int64)
    far_ratios = np.ones(len(layout))
    for channel in range(len(layout)):
        far = _far_from(channel, layout)
        far_channels[channel, : len(far)] = far
        if len(far):
            far_ratios[channel] = np.mean((1 + (layout.distances_um[channel, far] / _BROADEST_UM) ** 2) ** -1.5)
    close = np.pad(layout.neighbours(_CLOSE_UM, _MAX_CLOSE_CHANNELS), ((0, 0), (0, 1)), constant_values=len(layout))
    edge_rise = max(round(_EDGE_RISE_MS * rate_hz / 1000), 1)
    edge_level = max(round(_EDGE_LEVEL_MS * rate_hz / 1000), _MIN_EDGE_LEVEL_SAMPLES)
    edge_stay = max(round(_EDGE_STAY_MS * rate_hz / 1000), edge_level)
    step_rise = 0 if has_slow_spikes else round(_STEP_RISE_MS * rate_hz / 1000)
    return ArtefactRules(
        frame=frame,
        history=max(2 * frame, 2 * max(edge_rise, step_rise) + 2 * edge_stay),
        change_lag=max(round(_CHANGE_MS * rate_hz / 1000), 1),
        edge_rise=edge_rise,
        edge_level=edge_level,
        edge_stay=edge_stay,
        edge_steepest_share=min(2 * _AMPLIFIER_HZ / rate_hz, _MAX_STEEPEST_SHARE),
        step_rise=step_rise,
        finds_glitches=rate_hz >= _MIN_GLITCH_RATE_HZ,
        noise_step_power=_NOISE_STEP_MARGIN * _step_share(min(_NOISE_HZ, _MAX_NOISE_SHARE * rate_hz), rate_hz),
        slow_step_share=_step_share(_SLOW_HZ, rate_hz),
        group_bounds=np.flatnonzero(np.diff(layout.group_indices, prepend=-1, append=-1)),
        far_channels=far_channels,
        least_far_ratio=_VOLLEY_RATIO if has_slow_spikes else 0.0,
        far_ratios=far_ratios,
        close_channels=np.where(close < len(layout), close, -1)[:, 1:].copy(),
    )


class Signals(NamedTuple):
    """Both have `history` rows before the first frame to be marked, and `frames` has BURST_FRAMES or more."""

    raw: np.ndarray
    raw_gains: np.ndarray
    filtered: np.ndarray
    frames: Frames
