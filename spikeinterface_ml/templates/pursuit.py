"""Kernels that explain a signal as a sum of spikes, one hop at a time.

A spike is subtracted as soon as it can be fitted, and stays open for a short while. Whenever a neighbour is added,
and once more before it is final, it is put back and fitted again. A poor fit is tried as two overlapping spikes.
"""

import numpy as np

from ..core import simd
from ..core.simd import LANES
from .bank import Packed, Rules
from .fitting import (
    AMPLITUDE,
    EXCESS,
    GAIN,
    IS_GOOD,
    ROW,
    SAMPLE,
    STRONG_SHARE,
    TIME,
    Work,
    adapt,
    entry,
    fit,
    gain_at,
    kernel,
    leftover,
    refresh,
    subtract,
)

OPEN, KEYFRAME, VOTERS = range(3)
_TOUCHING_SHARE = 0.03
_MISFIT_SHARE = 0.3
Spike = tuple[float, float, int, float]  # gain, time, row, amplitude


@entry
def refresh_all(bank: Packed, rules: Rules) -> None:
    for row in range(len(bank.waveforms) - 1, -1, -1):
        refresh(bank, rules, row)


@kernel
def _strong_row(bank: Packed, keyframe: int, entry: int) -> int:
    """The row of an entry of `owners`, if that template is strong on that channel."""
    row = keyframe * len(bank.support) + entry // bank.support.shape[1]
    return row if bank.channel_energy[row, entry % bank.support.shape[1]] >= STRONG_SHARE * bank.summary[row, 1] else -1


@kernel
def _is_refractory(bank: Packed, work: Work, rules: Rules, row: int, time: float) -> bool:
    template = row % len(bank.support)
    for index in range(work.counts[OPEN]):
        same = int(work.open_spikes[index, ROW]) % len(bank.support) == template
        if same and abs(work.open_spikes[index, TIME] - time) < rules.refractory:
            return True
    return abs(time - work.last_final[template]) < rules.refractory


@kernel
def _bar(bank: Packed, work: Work, rules: Rules, channel: int, time: float) -> float:
    """The gain that a spike needs: more where a variable neighbour leaves a residual of its own."""
    bar = rules.min_gain
    for index in range(work.counts[OPEN]):
        if abs(work.open_spikes[index, TIME] - time) < rules.overlap:
            template = int(work.open_spikes[index, ROW]) % len(bank.support)
            bar += bank.roughness[template] * bank.share[template, channel]
    return bar


@kernel
def _best(
    bank: Packed, work: Work, rules: Rules, keyframe: int, channel: int, time: float, wide: int, now: int
) -> Spike:
    """The spike that explains most near an event; its row is -1 if none reaches the bar."""
    best = (_bar(bank, work, rules, channel, time), 0.0, -1, 0.0)
    centre = min(max(round(time), now - rules.settle - rules.hop - 2 * rules.overlap), now)
    for column in range(bank.owners.shape[1]):
        if bank.owners[channel, column] < 0:
            break
        row = _strong_row(bank, keyframe, bank.owners[channel, column])
        for side in range(wide + 1 if row >= 0 else 0):
            gain, found, amplitude = fit(bank, work, rules, row, centre + side * LANES - wide * LANES // 2, best[0])
            if gain > best[0] and not _is_refractory(bank, work, rules, row, found):
                best = (gain, found, row, amplitude)
    return best


@kernel
def _add(bank: Packed, work: Work, rules: Rules, spike: Spike) -> bool:
    count, spikes = work.counts[OPEN], work.open_spikes
    if spike[2] < 0 or count == len(spikes):
        return False
    spikes[count, TIME], spikes[count, ROW], spikes[count, AMPLITUDE] = spike[1], spike[2], spike[3]
    work.counts[OPEN] += 1
    subtract(bank, work, rules, spike[2], spike[1], spike[3])
    return True


@kernel
def _close(work: Work, index: int) -> Spike:
    """Take a spike off the open list, keeping the order of the others."""
    spikes = work.open_spikes
    spike = (0.0, spikes[index, TIME], int(spikes[index, ROW]), spikes[index, AMPLITUDE])
    work.counts[OPEN] -= 1
    for later in range(index, work.counts[OPEN]):
        for column in range(3):
            spikes[later, column] = spikes[later + 1, column]
    return spike


@kernel
def _undo(bank: Packed, work: Work, rules: Rules, index: int) -> Spike:
    spike = _close(work, index)
    subtract(bank, work, rules, spike[2], spike[1], -spike[3])
    return spike


@kernel
def _main(bank: Packed, row: int) -> int:
    return int(bank.summary[row, 2])


@kernel
def _touches(bank: Packed, work: Work, index: int, channel: int, time: float, reach: int) -> bool:
    template = int(work.open_spikes[index, ROW]) % len(bank.support)
    return abs(work.open_spikes[index, TIME] - time) < reach and bank.share[template, channel] > _TOUCHING_SHARE


@kernel
def _refit_around(bank: Packed, work: Work, rules: Rules, channel: int, time: float, now: int) -> None:
    """Fit each open spike near a place again, oldest first. Refitted spikes move to the end of the list."""
    index = 0
    for _ in range(work.counts[OPEN]):
        if _touches(bank, work, index, channel, time, 2 * rules.overlap):
            _, own_time, row, _ = _undo(bank, work, rules, index)
            _add(
                bank,
                work,
                rules,
                _best(bank, work, rules, work.counts[KEYFRAME], _main(bank, row), own_time, np.int64(0), now),
            )
        else:
            index += 1


@kernel
def _vote(bank: Packed, work: Work, rules: Rules, channel: int, time: float, now: int) -> None:
    """At the start of a signal, find out at which keyframe of the fitted drift the tissue is."""
    for keyframe in range(len(work.votes)):
        work.votes[keyframe] += np.sqrt(_best(bank, work, rules, keyframe, channel, time, np.int64(1), now)[0])
    for keyframe in range(len(work.votes)):
        if work.votes[keyframe] > work.votes[work.counts[KEYFRAME]]:
            work.counts[KEYFRAME] = keyframe


@kernel
def _try_event(bank: Packed, work: Work, rules: Rules, channel: int, time: float, wide: int, now: int) -> bool:
    if not _add(bank, work, rules, _best(bank, work, rules, work.counts[KEYFRAME], channel, time, wide, now)):
        return False
    for index in range(work.counts[OPEN] - 1):
        if _touches(bank, work, index, channel, time, 2 * rules.overlap):
            _refit_around(bank, work, rules, channel, time, now)
            break
    return True


@kernel
def _try_pairs(bank: Packed, work: Work, rules: Rules, index: int, now: int) -> None:
    """Replace a spike, and its closest neighbour if any, with the best pair if that explains clearly more."""
    keyframe, first = work.counts[KEYFRAME], _undo(bank, work, rules, index)
    channel, time, second, partner = _main(bank, first[2]), first[1], (0.0, 0.0, -1, 0.0), -1
    for other in range(work.counts[OPEN]):
        gap = abs(work.open_spikes[other, TIME] - time)
        closer = partner < 0 or gap < abs(work.open_spikes[partner, TIME] - time)
        if closer and _touches(bank, work, other, channel, time, rules.overlap):
            partner = other
    # The score of the present answer: each spike's gain given those before it, and the bar for a second one.
    score = bank.roughness[first[2] % len(bank.support)]
    if partner >= 0:
        second = _undo(bank, work, rules, partner)
        subtract(bank, work, rules, first[2], first[1], first[3])
        score = gain_at(bank, work, rules, second[2], second[1], second[3]) - rules.min_gain
        subtract(bank, work, rules, first[2], first[1], -first[3])
    score += gain_at(bank, work, rules, first[2], first[1], first[3]) + 1.0
    if partner >= 0:
        single = _best(bank, work, rules, keyframe, channel, time, np.int64(1), now)
        if single[2] >= 0 and single[0] + bank.roughness[single[2] % len(bank.support)] > score:
            score, first, second = (
                single[0] + bank.roughness[single[2] % len(bank.support)],
                single,
                (0.0, 0.0, -1, 0.0),
            )
    trials = 0
    for column in range(bank.owners.shape[1]):
        if bank.owners[channel, column] < 0 or trials == rules.pair_trials:
            break
        row = _strong_row(bank, keyframe, bank.owners[channel, column])
        if row < 0:
            continue
        gain, own_time, _ = fit(bank, work, rules, row, round(time), rules.min_gain)
        if gain <= rules.min_gain or _is_refractory(bank, work, rules, row, own_time):
            continue
        trials += 1
        one, two = (gain, own_time, row, 1.0), (0.0, 0.0, -1, 0.0)
        for sweep in range(3):
            if not _add(bank, work, rules, one):
                break
            _, _, peak_channel, peak_time = leftover(bank, work, rules, one[2], one[1])
            place, moment = (peak_channel, float(peak_time)) if sweep == 0 else (_main(bank, two[2]), two[1])
            two = _best(bank, work, rules, keyframe, place, moment, np.int64(sweep == 0), now)
            _undo(bank, work, rules, work.counts[OPEN] - 1)
            if two[2] < 0:
                break
            total = gain_at(bank, work, rules, one[2], one[1], one[3]) + two[0] - rules.min_gain
            if total > score:
                score, first, second = total, one, two
            one, two = two, one
    _add(bank, work, rules, first)
    _add(bank, work, rules, second)


@kernel
def _first_due(work: Work, deadline: int) -> int:
    first = -1
    for index in range(work.counts[OPEN]):
        time = work.open_spikes[index, TIME]
        if time < deadline - 0.5 and (first < 0 or time < work.open_spikes[first, TIME]):
            first = index
    return first


@kernel
def _review(bank: Packed, work: Work, rules: Rules, now: int) -> None:
    deadline, index = now - rules.settle, 0
    # Refitting moves a spike to the end of the list, so each is looked at once.
    for _ in range(work.counts[OPEN]):
        if index >= work.counts[OPEN]:
            break
        if work.open_spikes[index, TIME] >= deadline - 0.5:
            index += 1
            continue
        _, time, row, _ = _undo(bank, work, rules, index)
        spike = _best(bank, work, rules, work.counts[KEYFRAME], _main(bank, row), time, np.int64(0), now)
        if _add(bank, work, rules, spike) and rules.pair_trials > 0:
            excess, spread, _, _ = leftover(bank, work, rules, spike[2], spike[1])
            doubtful = excess > 2.5 * spread + 2 * bank.roughness[spike[2] % len(bank.support)]
            for other in range(work.counts[OPEN] - 1):
                doubtful |= _touches(bank, work, other, _main(bank, spike[2]), spike[1], rules.overlap // 2)
            if doubtful:
                _try_pairs(bank, work, rules, work.counts[OPEN] - 1, now)


@kernel
def _emit(bank: Packed, work: Work, rules: Rules, now: int, origin: int, out: np.ndarray, count: int) -> int:
    deadline = now - rules.settle
    for _ in range(work.counts[OPEN]):
        index = _first_due(work, deadline)
        if index < 0:
            break
        _, time, row, amplitude = _close(work, index)
        template, energy = row % len(bank.support), bank.summary[row, 0]
        excess, spread, _, _ = leftover(bank, work, rules, row, time)
        is_good = excess < 4 * spread + _MISFIT_SHARE * amplitude**2 * energy
        gain = gain_at(bank, work, rules, row, time, amplitude) + 2 * amplitude**2 * energy
        if count < len(out):
            out[count, TIME], out[count, ROW], out[count, AMPLITUDE] = origin + time, template, amplitude
            out[count, GAIN], out[count, EXCESS], out[count, IS_GOOD] = gain, excess, is_good
            # Never before the hop, so that spikes come out in order.
            out[count, SAMPLE] = origin + max(int(time + 0.5), deadline - rules.hop)
            count += 1
        work.last_final[template] = time
        if work.counts[VOTERS] > 0:
            work.counts[VOTERS] -= 1
        elif rules.adapt_interval > 0 and excess < 4 * spread + 0.1 * energy:
            # Strong units can follow faster; a burst counts for little, since drift goes with time.
            waited = min(max(origin + time - bank.last_adapted[template], 0.0) / rules.adapt_interval, 3.0)
            adapt(bank, work, rules, row, time, amplitude, min(0.012 * (energy * waited**2) ** (1 / 3), 0.35))
            bank.last_adapted[template] = origin + time
    return count


@kernel
def _residual_peak(bank: Packed, work: Work, rules: Rules, channel: int, start: int) -> int:
    """The time of the hop's largest value on a channel, if it passes the threshold and nothing close by is larger."""
    residual, limit = work.residual, rules.residual_threshold**2 * bank.variance[channel]
    above, floor = simd.zeros(), simd.splat(-limit)
    for sample in range(start, start + rules.hop, LANES):
        values = simd.load(residual, channel * residual.shape[1] + sample)
        above = simd.add(above, simd.relu(simd.multiply_add(values, values, floor)))
    if simd.total(above) == 0:
        return -1
    peak = start
    for sample in range(start, start + rules.hop):
        peak = sample if abs(residual[channel, sample]) > abs(residual[channel, peak]) else peak
    for sample in range(peak, peak + rules.look_ahead // 2):
        if abs(residual[channel, sample]) > abs(residual[channel, peak]):
            return -1
    return peak if residual[channel, peak] ** 2 > limit else -1


@entry
def pursue(
    bank: Packed,
    work: Work,
    rules: Rules,
    white: np.ndarray,
    skip: int,
    samples: int,
    position: int,
    origin: int,
    events: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Take in whole hops at `position`; return how many spikes became final and how many events were used.

    `events` has rows of (sample, channel), in the order of their hops and strongest first within each.
    """
    count = used = np.int64(0)
    for start in range(0, samples, rules.hop):
        for channel in range(len(white)):
            target, arrived = work.residual[channel, position + start :], white[channel, skip + start :]
            for sample in range(rules.hop):
                target[sample] += arrived[sample]
        now = position + start + rules.hop
        horizon = now - rules.look_ahead
        while used < len(events) and events[used, 0] - origin < horizon:
            channel, time = events[used, 1], float(events[used, 0] - origin)
            if work.counts[VOTERS] > 0:
                _vote(bank, work, rules, channel, time, now)
            _try_event(bank, work, rules, channel, time, np.int64(0), now)
            used += 1
        for channel in range(len(white) if rules.residual_threshold < np.inf else 0):
            for _ in range(3):
                peak = _residual_peak(bank, work, rules, channel, horizon - rules.hop)
                if peak < 0 or not _try_event(bank, work, rules, channel, float(peak), np.int64(1), now):
                    break
                # A smaller spike just before it was passed over for this one.
                for earlier in range(horizon - 2 * rules.hop, peak - rules.look_ahead // 2 - rules.hop, -rules.hop):
                    hidden = _residual_peak(bank, work, rules, channel, earlier)
                    if hidden >= peak - rules.look_ahead // 2:
                        _try_event(bank, work, rules, channel, float(hidden), np.int64(1), now)
        _review(bank, work, rules, now)
        count = _emit(bank, work, rules, now, origin, out, count)
    return int(count), int(used)
