"""The score that judges whether spikes are one unit's or two units'. docs/units.md explains it.

All gains and costs are in nats. Sizes and places are in units of the whitened noise.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import xlogy

from ...signal.refractory import Violations, count_violations, count_violations_between

UNIT_COST = 5.0  # tuned. The noise of a unit's template is paid for apart from this, by holding spikes out.

# The first two are shares of a spike's size. The least variation and the tails were tuned, and the others chosen.
_LEAST_VARIATION = 0.045
_MOST_CHANGE_IN_BURSTS = np.array([0.7, 0.3])  # in amplitude, and in shape
_TAIL_DEGREES = 15  # of Student's t, for the spikes that a collision has spoilt
_RECOVERY_MS = np.array([5.0, 20.0, 80.0])  # any recovery after a spike is close to a sum of these three exponentials
_FORGETTING_RATES = (0.7, 0.12)  # for each spike: quick and slow changes of the tissue
_CHANCE_VIOLATIONS = 0.05  # even a pure unit has this share of those that chance would give
# Chosen, to bound the work.
_ROUNDS = 3
_WORTH_FITTING = 0.8


class Spikes(NamedTuple):
    """Those of one of the two units. Only along two directions do the units differ, so the others cancel."""

    places: np.ndarray  # (kept spikes, 2): along the units' common waveform, and along the difference of their shapes
    kept_times: np.ndarray
    times: np.ndarray  # of all its spikes that are known, in order
    spike_count: float  # also of those whose times are not known


def fatigue(kept_times: np.ndarray, times: np.ndarray, rate_hz: float) -> np.ndarray:
    """(kept spikes, recovery times): from 0 for a spike after a long pause to 1 for one straight after another."""
    earlier = np.r_[-np.inf, times][np.searchsorted(times, kept_times - 1)]  # a sample earlier, so not the spike itself
    return np.exp((earlier - kept_times)[:, None] / (_RECOVERY_MS * rate_hz / 1000))


def _least_spread(size: float) -> float:
    """The noise, and a freedom that grows with the unit's size."""
    return float(np.hypot(1, _LEAST_VARIATION * size))


def _recent(values: np.ndarray) -> np.ndarray:
    """For each row, running means of the rows before it, side by side."""
    return np.hstack([lfilter([0, rate], [1, rate - 1], values, axis=0) for rate in _FORGETTING_RATES])


def _log_likelihood(
    places: np.ndarray, weights: np.ndarray, *, members: np.ndarray, fatigues: np.ndarray, size: float
) -> float:
    """Of spikes in order of time, each under a fit to all the others. `members` has a column of 0 and 1 for each unit.

    A spike is expected at its unit's mean, moved as the spikes just before it were, and changed by its fatigue.
    """
    least_spread = _least_spread(size)
    places = places / least_spread
    most_change = _MOST_CHANGE_IN_BURSTS * size / least_spread
    means = members.T @ places / members.sum(axis=0)[:, None]
    design = np.c_[fatigues, members, _recent(places - members @ means)]
    is_fatigue = np.arange(design.shape[1]) < fatigues.shape[1]
    prior = np.diag(np.where(is_fatigue, most_change[1] ** -2, 1e-3))

    trust = weights
    for _ in range(_ROUNDS):
        trusted = design.T * trust
        solver = np.linalg.solve(trusted @ design + prior, trusted)
        effects = solver @ places
        by_fatigue = (fatigues @ effects[is_fatigue]).clip(-most_change, most_change)
        residuals = places - by_fatigue - design[:, ~is_fatigue] @ effects[~is_fatigue]
        residuals /= 1 - np.vecdot(design, solver.T).clip(max=0.5)[:, None]  # as if each were left out of the fit

        variances, axes = np.linalg.eigh(residuals.T * trust @ residuals / weights.sum())
        variances = variances.clip(1)  # only chance makes a unit narrower than its least variation
        squares = (residuals @ axes) ** 2 @ (1 / variances)
        trust = weights * (_TAIL_DEGREES + 2) / (_TAIL_DEGREES + squares)
    return -weights @ ((_TAIL_DEGREES + 2) * np.log1p(squares / _TAIL_DEGREES) + np.log(variances).sum()) / 2


def _cost_of_labels(labels: np.ndarray, weights: np.ndarray) -> float:
    """Of saying whose each spike is, given whose the one before was: cells may fire in runs, or in turn."""
    counts = np.bincount(2 * labels[:-1] + labels[1:], weights[1:], minlength=4).reshape(2, 2)
    return float(-xlogy(counts, counts / counts.sum(axis=1, keepdims=True).clip(1e-9)).sum())


def _rough_gain(places: np.ndarray, labels: np.ndarray, weights: np.ndarray, *, size: float) -> float:
    """Of two modes over one, before the cost of the labels. It only saves the work of fitting hopeless pairs."""
    counts = np.bincount(labels, weights)
    busier = places[labels == counts.argmax()]
    variances = np.maximum(np.diff(busier, axis=0).var(axis=0) / 2, _least_spread(size) ** 2)
    offset = busier.mean(axis=0) - places[labels != counts.argmax()].mean(axis=0)
    square = offset**2 @ (1 / variances)
    over_wide_mode = counts.sum() * np.log1p(square * counts.prod() / counts.sum() ** 2)
    over_outliers = counts.min() * (_TAIL_DEGREES + 2) * np.log1p(square / _TAIL_DEGREES)
    return float(min(over_wide_mode, over_outliers) / 2)


def _gain_by_waveforms(first: Spikes, second: Spikes, both_times: np.ndarray, *, size: float, rate_hz: float) -> float:
    """Less the cost of the spikes' labels, so that halving a single mode gains nothing."""
    pair = (first, second)
    kept_times = np.r_[first.kept_times, second.kept_times]
    order = np.argsort(kept_times, kind="stable")
    places = np.r_[first.places, second.places][order]
    labels = (order >= len(first.places)).astype(int)
    stand_for = np.array([each.spike_count / len(each.places) for each in pair])
    weights = stand_for[labels] / stand_for.min()
    label_cost = _cost_of_labels(labels, weights)
    if _rough_gain(places, labels, weights, size=size) < _WORTH_FITTING * label_cost:
        return 0.0

    after_either = fatigue(kept_times[order], both_times, rate_hz)
    after_own = np.concatenate([fatigue(each.kept_times, each.times, rate_hz) for each in pair])[order]
    log_likelihood = partial(_log_likelihood, places, weights, size=size)
    as_one = log_likelihood(members=np.ones((len(places), 1)), fatigues=after_either)
    as_two = log_likelihood(members=np.eye(2)[labels], fatigues=np.c_[after_either, after_own])
    # One unit may vary in any way that has a single mode, so its waveforms never speak against two.
    return max(as_two - label_cost - as_one, 0.0)


def _gain_over_share(violations: Violations, share: float) -> float:
    """Of their coming as often as expected, over their coming at that share of it."""
    return float(-violations.observed * np.log(share) - violations.expected * (1 - share))


def gain_by_timing(first_times: np.ndarray, second_times: np.ndarray, *, rate_hz: float) -> float:
    """Two cells fire within each other's refractory period as often as chance has it. One cell's halves do not."""
    within, across = count_violations_between(first_times, second_times, rate_hz=rate_hz)
    share_within = np.clip(within.observed / (within.expected + 1), _CHANCE_VIOLATIONS, 1)
    return _gain_over_share(across, share_within)


def cost_of_violations(times: np.ndarray, *, rate_hz: float) -> float:
    """A unit with the violations of two cells, half of those of chance, must pay for the second all the same.

    One with all those of chance holds many cells, and a second unit would not mend it.
    """
    violations = count_violations(times, rate_hz=rate_hz)
    if_one, if_two, if_many = (-_gain_over_share(violations, share) for share in (_CHANCE_VIOLATIONS, 0.5, 1))
    return float(np.clip(min(if_two - if_one, if_two - if_many + UNIT_COST), 0, UNIT_COST))


def gain_of_two(first: Spikes, second: Spikes, *, both_times: np.ndarray, size: float, rate_hz: float) -> float:
    """How much higher the score is if they are two units than if they are one, with a template of that size."""
    by_waveforms = _gain_by_waveforms(first, second, both_times, size=size, rate_hz=rate_hz)
    return by_waveforms + gain_by_timing(first.times, second.times, rate_hz=rate_hz) - UNIT_COST


def held_out_distance(distance: float, *, noise_energy: float) -> float:
    """Between two means, for spikes that are in neither. Along the noise of a mean, only its own spikes lie apart."""
    return max(distance - noise_energy / max(distance, 1e-9), 0.0)
