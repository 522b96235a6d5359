"""Choosing the template that best explains a peak."""

import numpy as np

from ...core.simd import LANES
from .compiler import kernel
from .open_spikes import is_refractory
from .packed import NO_ENTRY, NO_ROW, PEAKING_SHARE, STRONG_SHARE, PackedBank, channel_share, row_if_strong
from .rules import Rules
from .scores import fit_template
from .state import Spike, State

# How many scans of 16 samples are searched. A detector's peak gives a spike's time closely, but a peak of the
# residual can be any of its lobes. NumPy integers, because numba compiles a kernel again for each plain constant.
NARROW = np.int64(1)
WIDE = np.int64(2)


@kernel
def _gain_threshold(bank: PackedBank, state: State, rules: Rules, channel: int, time: float) -> float:
    """The gain that a spike needs: more where a variable neighbour leaves a residual of its own."""
    threshold = rules.min_gain
    for index in range(state.progress.open_count):
        other = state.open_spikes[index]
        if abs(other.time - time) < rules.collision:
            threshold += bank.templates[other.template].typical_residual * channel_share(bank, other.template, channel)
    return threshold


@kernel
def _best_of_strong(
    bank: PackedBank, state: State, rules: Rules, channel: int, time: float, scans: int, keyframe: int, share: float
) -> Spike:
    """The spike with the highest gain near a peak. If none passes the threshold: NO_ROW, with the threshold as gain."""
    best = Spike(gain=_gain_threshold(bank, state, rules, channel, time), time=0.0, row=NO_ROW, amplitude=0.0)
    # Repeated refitting must not carry a spike out of the buffer.
    earliest = state.progress.now - rules.settle - rules.hop - 2 * rules.collision
    centre = min(max(round(time), earliest), state.progress.now)
    first_centre = centre - (scans - 1) * LANES // 2
    for column in range(bank.on_channel.shape[1]):
        entry = bank.on_channel[channel, column]
        if entry == NO_ENTRY:
            break
        row = row_if_strong(bank, keyframe, entry, share)
        if row == NO_ROW:
            continue
        for scan in range(scans):
            spike = fit_template(bank, state, rules, row, centre=first_centre + scan * LANES, threshold=best.gain)
            if spike.row != NO_ROW and not is_refractory(bank, state, rules, spike):
                best = spike
    return best


@kernel
def best_spike(bank: PackedBank, state: State, rules: Rules, channel: int, time: float, scans: int) -> Spike:
    return _best_of_strong(bank, state, rules, channel, time, scans, state.progress.keyframe, PEAKING_SHARE)


@kernel
def best_at_keyframe(bank: PackedBank, state: State, rules: Rules, channel: int, time: float, keyframe: int) -> Spike:
    return _best_of_strong(bank, state, rules, channel, time, WIDE, keyframe, PEAKING_SHARE)


@kernel
def best_in_place_of(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> Spike:
    """For a spike that has been put back into the residual. It gets more rivals than a peak does."""
    channel = bank.rows[spike.row].main_channel
    return _best_of_strong(bank, state, rules, channel, spike.time, NARROW, state.progress.keyframe, STRONG_SHARE)
