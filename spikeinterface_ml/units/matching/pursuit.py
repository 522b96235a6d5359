"""The steps of matching, one hop at a time. `pursue`, at the end, lists them.

A spike is subtracted as soon as it can be fitted, and stays open for a short while. Whenever a neighbour is added,
and once more before it is final, it is put back and fitted again. A poor fit is tried as two colliding spikes.
"""

from typing import Any

import numpy as np

from ...core import simd
from ...core.references import by_reference
from ...core.simd import LANES
from .collisions import is_doubtful, resolve_collision
from .compiler import entry_kernel, kernel
from .drift import follow_spike, vote_on_keyframe
from .open_spikes import NO_INDEX, close_spike, older_spike_touches, open_spike, touches, undo_spike
from .overshadowed import is_overshadowed
from .packed import PackedBank
from .residual import NO_PEAK, LocalResidual, is_peak_left, residual_around, residual_peak
from .rules import MAX_BACKLOG_FITS, Rules
from .scores import gain_of
from .search import NARROW, WIDE, best_in_place_of, best_spike
from .state import Spike, State
from .trials import Trials

# Tuned. A final spike fits well if it leaves less than this many standard deviations of the noise's energy, plus
# this share of its own energy. The others stay subtracted, but are not reported.
_MISFIT_NOISE_SDS = 4
_MISFIT_UNEXPLAINED_SHARE = 0.3
_MAX_RESIDUAL_PEAKS = 3  # tried on one channel in one hop
_MIN_LATE_LOBE = 5.0  # in units of the noise, which seldom reaches it
_PAIR_RESERVE = 0.25  # the share of a channel's saved work that is kept for single spikes


@kernel
def _take_in_hop(state: State, rules: Rules, whitened: np.ndarray, start: int) -> None:
    # Added, not copied: the tails of subtracted spikes already reach into this hop.
    residual = state.residual
    whole = rules.hop - rules.hop % LANES
    for channel in range(len(whitened)):
        to = channel * residual.shape[1] + state.progress.now
        simd.prefetch(residual, to + 2 * rules.hop)
        for sample in range(0, whole, LANES):
            arrived = simd.load(whitened, channel * whitened.shape[1] + start + sample)
            simd.store(residual, to + sample, simd.add(simd.load(residual, to + sample), arrived))
        for sample in range(whole, rules.hop):
            residual[channel, np.uint64(state.progress.now + sample)] += whitened[channel, np.uint64(start + sample)]
    for channel in range(len(state.saved_fits)):
        state.saved_fits[channel] = min(state.saved_fits[channel] + rules.fits_per_hop, rules.max_saved_fits)
    state.progress.now += rules.hop


@kernel
def _review_backlog(state: State, rules: Rules) -> None:
    """Work is counted, not timed, so that a signal always gives the same spikes."""
    progress = state.progress
    progress.paid_fits = min(progress.paid_fits + rules.live_fits_per_hop, progress.fits)
    progress.is_behind = progress.is_late or progress.fits - progress.paid_fits > MAX_BACKLOG_FITS
    progress.hops_behind += progress.is_behind


@kernel
def _refit_neighbours(bank: PackedBank, state: State, rules: Rules, channel: int, time: float, reach: int) -> None:
    """Fit each open spike near a place again, oldest first."""
    index = 0
    for _ in range(state.progress.open_count):
        if touches(bank, state, index, channel, time, reach):
            # It moves to the end of the list, and the next spike takes its index.
            spike = undo_spike(bank, state, rules, index)
            open_spike(bank, state, rules, best_in_place_of(bank, state, rules, spike))
        else:
            index += 1


@kernel
def _try_peak(bank: PackedBank, state: State, rules: Rules, channel: int, time: float, scans: int) -> bool:
    """Subtract the spike that best explains a peak. False if there is none, or the channel has used up its work."""
    if state.saved_fits[channel] < 0:
        state.skipped[channel] += 1
        return False
    fits_before = state.progress.fits
    is_found = open_spike(bank, state, rules, best_spike(bank, state, rules, channel, time, scans))
    reach = 2 * rules.collision
    if is_found and older_spike_touches(bank, state, channel, time, reach):
        _refit_neighbours(bank, state, rules, channel, time, reach)
    state.saved_fits[channel] -= state.progress.fits - fits_before
    return is_found


@kernel
def _try_detected_peaks(bank: PackedBank, state: State, rules: Rules, trials: Trials, tried: int) -> int:
    """Those from the index `tried` on that have enough signal after them. Returns the index of the first left."""
    horizon = state.progress.origin + state.progress.now - rules.look_ahead
    while tried < len(trials.samples) and trials.samples[tried] < horizon:
        channel = trials.channels[tried]
        time = float(trials.samples[tried] - state.progress.origin)
        if state.progress.voters_left > 0 and state.saved_fits[channel] >= 0:
            fits_before = state.progress.fits
            vote_on_keyframe(bank, state, rules, channel, time)
            state.saved_fits[channel] -= state.progress.fits - fits_before
        if is_peak_left(bank, state, channel, int(time)):
            _try_peak(bank, state, rules, channel, time, scans=NARROW)
        tried += 1
    return tried


@kernel
def _try_hidden_peaks(bank: PackedBank, state: State, rules: Rules, channel: int, peak: int, hop_start: int) -> None:
    """A smaller peak in the hops just before this one was passed over for it."""
    earliest = peak - rules.look_ahead // 2
    for start in range(hop_start - rules.hop, earliest - rules.hop, -rules.hop):
        hidden = residual_peak(bank, state, rules, channel, start)
        if hidden >= earliest:
            _try_peak(bank, state, rules, channel, float(hidden), scans=WIDE)


@kernel
def _try_as_late_lobe(bank: PackedBank, state: State, rules: Rules, channel: int, peak: int) -> bool:
    """Whitening can make a spike's late lobe its largest, which then hides a trough that is too far off to be found."""
    if state.residual[channel, peak] ** 2 < _MIN_LATE_LOBE**2 * bank.noise_variance[channel]:
        return False
    return _try_peak(bank, state, rules, channel, float(peak - rules.collision), scans=WIDE)


@kernel
def _try_residual_peaks(bank: PackedBank, state: State, rules: Rules) -> None:
    hop_start = state.progress.now - rules.look_ahead - rules.hop
    for channel in range(len(state.residual) - 1):  # without the spare one
        for _ in range(_MAX_RESIDUAL_PEAKS):
            peak = residual_peak(bank, state, rules, channel, hop_start)
            if peak == NO_PEAK:
                break
            is_found = _try_peak(bank, state, rules, channel, float(peak), scans=WIDE)
            if not is_found:
                is_found = _try_as_late_lobe(bank, state, rules, channel, peak)
            if not is_found:
                break
            _try_hidden_peaks(bank, state, rules, channel, peak, hop_start)


@kernel
def _is_due(state: State, rules: Rules, index: int) -> bool:
    """Whether an open spike's nearest sample has all the signal after it that it will get."""
    return state.open_spikes[index].time < state.progress.now - rules.settle - 0.5


@kernel
def _refit_due_spikes(bank: PackedBank, state: State, rules: Rules) -> None:
    index = 0
    # Refitting moves a spike to the end of the list, so each is looked at once.
    for _ in range(state.progress.open_count):
        if index >= state.progress.open_count:
            break
        if not _is_due(state, rules, index):
            index += 1
            continue
        fits_before = state.progress.fits
        channel = bank.rows[state.open_spikes[index].row].main_channel
        spike = best_in_place_of(bank, state, rules, undo_spike(bank, state, rules, index))
        # Collisions are the first thing to be given up when work runs short.
        has_reserve = state.saved_fits[channel] >= _PAIR_RESERVE * rules.max_saved_fits
        may_try_pairs = has_reserve and not state.progress.is_behind
        if open_spike(bank, state, rules, spike) and may_try_pairs and is_doubtful(bank, state, rules, spike):
            resolve_collision(bank, state, rules)
        state.saved_fits[channel] -= state.progress.fits - fits_before


@kernel
def _earliest_due(state: State, rules: Rules) -> int:
    earliest = NO_INDEX
    earliest_time = np.inf
    for index in range(state.progress.open_count):
        if _is_due(state, rules, index) and state.open_spikes[index].time < earliest_time:
            earliest = index
            earliest_time = state.open_spikes[index].time
    return earliest


@kernel
def _describe(bank: PackedBank, state: State, rules: Rules, spike: Spike, left: LocalResidual, final: Any) -> None:
    """Fill in one FINAL_SPIKE record."""
    energy = bank.rows[spike.row].energy
    hop_start = state.progress.now - rules.settle - rules.hop
    final.time = state.progress.origin + spike.time
    final.sample = state.progress.origin + max(int(spike.time + 0.5), hop_start)  # so that spikes come out in order
    final.template = bank.rows[spike.row].template
    final.amplitude = spike.amplitude
    # It is already subtracted, which has lowered its gain by twice its energy.
    final.gain = gain_of(bank, state, rules, spike) + 2 * spike.amplitude**2 * energy
    final.residual_energy = left.energy
    final.residual_sd = left.energy_sd
    final.energy = energy
    allowed = _MISFIT_NOISE_SDS * left.energy_sd + _MISFIT_UNEXPLAINED_SHARE * spike.amplitude**2 * energy
    final.is_overshadowed = is_overshadowed(bank, state, rules, spike)
    final.fits_well = left.energy < allowed and not final.is_overshadowed


@kernel
def _finalise_due_spikes(bank: PackedBank, state: State, rules: Rules, out: np.ndarray, count: int) -> int:
    """Write them to `out` from the index `count` on, in order of time. Returns the new count."""
    for _ in range(state.progress.open_count):
        index = _earliest_due(state, rules)
        if index == NO_INDEX:
            break
        spike = close_spike(state, index)
        left = residual_around(bank, state, rules, spike)
        if count < len(out):
            _describe(bank, state, rules, spike, left, final=out[count])
            count += 1
        state.last_final[bank.rows[spike.row].template] = spike.time
        if state.progress.voters_left > 0:
            state.progress.voters_left -= 1
        elif rules.adapt_interval > 0 and not state.progress.is_behind:
            follow_spike(bank, state, rules, spike, left)
    return count


@entry_kernel
def pursue(
    bank: PackedBank,
    state: State,
    rules: Rules,
    whitened: np.ndarray,
    start: int,
    stop: int,
    trials: Trials,
    out: np.ndarray,
) -> tuple[int, int]:
    """Take in whole hops of (channels, samples) signal. Returns how many spikes became final and peaks were tried.

    `whitened` has no rows if the residual holds the signal already.
    """
    bank = by_reference(bank)
    state = by_reference(state)
    rules = by_reference(rules)
    final_count = np.int64(0)
    tried_count = np.int64(0)
    for hop_start in range(start, stop, rules.hop):
        _take_in_hop(state, rules, whitened, hop_start)
        _review_backlog(state, rules)
        tried_count = _try_detected_peaks(bank, state, rules, trials, tried_count)
        _try_residual_peaks(bank, state, rules)
        _refit_due_spikes(bank, state, rules)
        final_count = _finalise_due_spikes(bank, state, rules, out, final_count)
    return int(final_count), int(tried_count)
