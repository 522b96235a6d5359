"""Trying a doubtful spike as two.

Taking the best template first fails when a third template resembles the sum of two spikes. So each template on the
channel gets a turn as the first of a pair.
"""

from typing import NamedTuple

import numpy as np

from .compiler import kernel
from .open_spikes import NO_INDEX, is_refractory, newest_index, older_spike_touches, open_spike, touches, undo_spike
from .packed import NO_ENTRY, NO_ROW, PEAKING_SHARE, PackedBank, row_if_strong, typical_residual
from .residual import put_back_spike, residual_around, subtract_spike
from .rules import Rules
from .scores import fit_template, gain_of
from .search import WIDE, best_in_place_of, best_spike
from .state import NO_SPIKE, Spike, State

# Tuned. A spike is doubtful if it leaves more than this many standard deviations of the noise's energy, plus this
# many times its template's typical residual.
_DOUBTFUL_NOISE_SDS = 2.5
_DOUBTFUL_TYPICAL_RESIDUALS = 2
_MAX_PAIR_TRIALS = 20  # tuned: bounds the work on one collision
_LEAST_SHARE_OF_FIRST = 0.2  # of the score. Tuned: the larger spike of a pair has about half or more
_PAIR_SWEEPS = 3  # tuned: how often the two spikes of a pair are fitted in turn
_INCUMBENT_BONUS = 1.0  # in gain: the present answer stays unless another is clearly better


class _Explanation(NamedTuple):
    """One spike or two. The score is their gains, less the threshold that a second spike must pay."""

    score: float
    first: Spike
    second: Spike


@kernel
def is_doubtful(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> bool:
    """Whether the newest open spike fits poorly, or has another almost on top of it."""
    left = residual_around(bank, state, rules, spike)
    allowed = _DOUBTFUL_NOISE_SDS * left.energy_sd + _DOUBTFUL_TYPICAL_RESIDUALS * typical_residual(bank, spike.row)
    if left.energy > allowed:
        return True
    channel = bank.rows[spike.row].main_channel
    return older_spike_touches(bank, state, channel, spike.time, reach=rules.collision // 2)


@kernel
def _closest_partner(bank: PackedBank, state: State, rules: Rules, channel: int, time: float) -> int:
    partner = NO_INDEX
    smallest_gap = np.inf
    for index in range(state.progress.open_count):
        gap = abs(state.open_spikes[index].time - time)
        if gap < smallest_gap and touches(bank, state, index, channel, time, reach=rules.collision):
            partner = index
            smallest_gap = gap
    return partner


@kernel
def _as_it_is(bank: PackedBank, state: State, rules: Rules, first: Spike, second: Spike) -> _Explanation:
    """The score of the present answer, whose spikes have been put back."""
    if second.row == NO_ROW:
        # A second spike must explain more than the first one's template usually leaves.
        score = typical_residual(bank, first.row)
    else:
        subtract_spike(bank, state, rules, first)
        score = gain_of(bank, state, rules, second) - rules.min_gain
        put_back_spike(bank, state, rules, first)
    score += gain_of(bank, state, rules, first) + _INCUMBENT_BONUS
    return _Explanation(score, first, second)


@kernel
def _improve_by_pair(bank: PackedBank, state: State, rules: Rules, start: Spike, best: _Explanation) -> _Explanation:
    """Hold one spike and fit the other on what it leaves; then swap them."""
    held = Spike(gain=start.gain, time=start.time, row=start.row, amplitude=1.0)  # its fit took in both spikes
    other = NO_SPIKE
    for sweep in range(_PAIR_SWEEPS):
        if not open_spike(bank, state, rules, held):
            break
        if sweep == 0:
            left = residual_around(bank, state, rules, held)
            other = best_spike(bank, state, rules, left.peak_channel, float(left.peak_time), scans=WIDE)
        else:
            other = best_in_place_of(bank, state, rules, other)
        undo_spike(bank, state, rules, newest_index(state))
        if other.row == NO_ROW:
            break
        score = gain_of(bank, state, rules, held) + other.gain - rules.min_gain
        if score > best.score:
            best = _Explanation(score, held, other)
        held, other = other, held
    return best


@kernel
def resolve_collision(bank: PackedBank, state: State, rules: Rules) -> None:
    """Replace the newest open spike, and its closest partner if any, with up to two spikes that explain most."""
    spike = undo_spike(bank, state, rules, newest_index(state))
    channel = bank.rows[spike.row].main_channel
    partner = _closest_partner(bank, state, rules, channel, spike.time)
    second = NO_SPIKE if partner == NO_INDEX else undo_spike(bank, state, rules, partner)
    best = _as_it_is(bank, state, rules, spike, second)

    # The spike may have been found from a minor channel of its event, where its own template is not tried.
    channel = residual_around(bank, state, rules, spike).peak_channel
    single = best_spike(bank, state, rules, channel, spike.time, scans=WIDE)
    if single.row != NO_ROW:
        score = single.gain + typical_residual(bank, single.row)
        if score > best.score:
            best = _Explanation(score, single, NO_SPIKE)

    trials = 0
    for column in range(bank.on_channel.shape[1]):
        entry = bank.on_channel[channel, column]
        if entry == NO_ENTRY or trials == _MAX_PAIR_TRIALS:
            break
        row = row_if_strong(bank, state.progress.keyframe, entry, PEAKING_SHARE)
        if row == NO_ROW:
            continue
        least_gain = max(rules.min_gain, _LEAST_SHARE_OF_FIRST * best.score)
        start = fit_template(bank, state, rules, row, centre=round(spike.time), threshold=least_gain)
        if start.row != NO_ROW and not is_refractory(bank, state, rules, start):
            trials += 1
            best = _improve_by_pair(bank, state, rules, start, best)

    if best.score > rules.min_gain:  # two spikes of opposite signs may only have cancelled each other
        open_spike(bank, state, rules, best.first)
        open_spike(bank, state, rules, best.second)
