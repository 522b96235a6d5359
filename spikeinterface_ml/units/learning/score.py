"""The score that judges whether spikes are one unit's or two units'. docs/units.md explains it.

All gains and costs are in nats. Sizes and places are in units of the whitened noise.
"""

from typing import NamedTuple

import numpy as np

from ...signal.noise_scale import MAD_TO_SIGMA
from ..refractory import Violations, count_violations, count_violations_between
from .modes import MOST_CHANGE_BY_FATIGUE, TAIL_DEGREES, Fit, Scale, changes_by_fatigue, fatigue, fit_modes
from .single_mode import CENTRES, histogram, log_chances_of_single_mode, normalised

UNIT_COST = 5.0  # tuned. The noise of a unit's template is paid for apart from this, by holding spikes out.

_VARIATION_BY_SHRINKING = 0.4  # tuned: a share of what fatigue has taken from a spike
_DISTURBED_NOISE = 5.0  # tuned: what cleaning leaves beside interference
MODES_APART = 3.5  # measured: the spreads between two modes from which they pay for a second unit
_CHANCE_VIOLATIONS = 0.05  # chosen: even a pure unit has this share of those that chance would give
_WORTH_FITTING = 0.7  # chosen, to bound the work


class Spikes(NamedTuple):
    """Those of one of the two units. Only along two directions do the units differ, so the others cancel."""

    places: np.ndarray  # (kept spikes, 2): along the units' common waveform, and along the difference of their shapes
    kept_times: np.ndarray
    times: np.ndarray  # of all its spikes that are known, in order
    spike_count: float  # also of those whose times are not known
    # These are of the kept spikes, and broadcast to their places.
    are_disturbed: np.ndarray | bool = False  # by interference beside them
    twitches: np.ndarray | float = 0.0  # their spread by motion that was not followed
    own_drifts: np.ndarray | float = 0.0  # how much further the tissue moves their unit than both as one unit
    other_drifts: np.ndarray | float = 0.0  # likewise, the other unit


def _label_chances(labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each spike's own label, given the one before: cells may fire in runs, or in turn."""
    pairs = 2 * np.roll(labels, 1) + labels
    counts = np.bincount(pairs, weights, minlength=4).reshape(2, 2) + 1e-9
    return (counts / counts.sum(axis=1, keepdims=True)).ravel()[pairs]


def _rough_gain(places: np.ndarray, labels: np.ndarray, weights: np.ndarray, *, least_spread: float) -> float:
    """Of two modes over one, before the cost of the labels. It only saves the work of fitting hopeless pairs."""
    counts = np.bincount(labels, weights)
    busier = places[labels == counts.argmax()]
    variances = np.maximum(np.diff(busier, axis=0).var(axis=0) / 2, least_spread**2)
    offset = busier.mean(axis=0) - places[labels != counts.argmax()].mean(axis=0)
    square = offset**2 @ (1 / variances)
    over_wide_mode = counts.sum() * np.log1p(square * counts.prod() / counts.sum() ** 2)
    over_outliers = counts.min() * (TAIL_DEGREES + 2) * np.log1p(square / TAIL_DEGREES)
    return float(min(over_wide_mode, over_outliers) / 2)


def _has_two_modes(distance: float, *, odds: float) -> bool:
    """Of a mixture of two normal distributions, that many standard deviations apart."""
    root = np.sqrt(max(distance**2 - 4, 0))
    return distance > 2 and abs(np.log(odds)) < distance * root / 2 + 2 * np.log((distance - root) / 2)


def _gain_of_any_single_mode(one: Fit, labels: np.ndarray, weights: np.ndarray) -> float:
    """Of the best density whose logarithm is concave, over Student's t. It may be skewed, or have a flat top."""
    sphered = one.residuals @ one.sphering
    between = sphered[labels == 1].mean(axis=0) - sphered[labels == 0].mean(axis=0)
    direction = one.sphering @ between / np.linalg.norm(between)
    values = one.residuals @ direction
    # Two modes gain nothing from spikes that vary less than the least spread, so one must not either.
    spread = MAD_TO_SIGMA * np.quantile(np.abs(values), 0.5, weights=weights, method="inverted_cdf")
    counts = histogram(values, weights, blur=np.sqrt(max(direction @ direction - spread**2, 0)))
    by_t = normalised(-(TAIL_DEGREES + 1) / 2 * np.log1p(CENTRES**2 / TAIL_DEGREES))
    return float(counts @ (log_chances_of_single_mode(values, counts / counts.sum()) - by_t))


def _gain_by_waveforms(first: Spikes, second: Spikes, both_times: np.ndarray, scale: Scale) -> float:
    """Of a mixture of two modes, over one."""
    size, same_footprint, rate_hz, _ = map(float, scale)
    pair = (first, second)
    kept_times = np.concatenate([first.kept_times, second.kept_times])
    order = np.argsort(kept_times, kind="stable")

    def in_order(*of_each: np.ndarray | float) -> np.ndarray:
        whole = [np.broadcast_to(values, each.places.shape) for values, each in zip(of_each, pair)]
        return np.concatenate(whole, dtype=float)[order]

    places = in_order(first.places, second.places)
    labels = (order >= len(first.places)).astype(int)
    stand_for = np.array([each.spike_count / len(each.places) for each in pair])
    weights = stand_for[labels] / stand_for.min()
    chances = _label_chances(labels, weights)
    as_two = places - in_order(first.own_drifts, second.own_drifts)
    label_cost = -weights @ np.log(chances)
    if _rough_gain(as_two, labels, weights, least_spread=scale.least_spread) < _WORTH_FITTING * label_cost:
        return 0.0

    after_either = fatigue(kept_times[order], both_times, rate_hz)
    after_own = np.concatenate([fatigue(each.kept_times, each.times, rate_hz) for each in pair])[order]
    shrinking = changes_by_fatigue(places[:, 0], after_either).clip(max=0)
    rested = size - shrinking.mean()
    shrinking = np.minimum(-shrinking, rested + shrinking)  # what is left of a spike cannot vary by more than itself
    by_fatigue = _VARIATION_BY_SHRINKING * same_footprint * shrinking[:, None]
    by_interference = _DISTURBED_NOISE * in_order(first.are_disturbed, second.are_disturbed)
    by_twitches = in_order(first.twitches, second.twitches)
    spreads = np.sqrt(scale.least_spread**2 + by_fatigue**2 + by_interference**2 + by_twitches**2)
    two = fit_modes(as_two, weights, spreads, labels, np.hstack([after_either, after_own]), size, same_footprint)
    drifts_apart = in_order(*(each.own_drifts - each.other_drifts for each in pair))
    from_other = (two.means[labels] - two.means[1 - labels] + drifts_apart) / spreads
    distance = np.linalg.norm(from_other @ two.sphering, axis=1).max()
    if not _has_two_modes(distance, odds=first.spike_count / second.spike_count):
        return 0.0

    one = fit_modes(places, weights, spreads, np.zeros_like(labels), after_either, size, same_footprint)
    by_own = np.log(chances) + two.log_densities()
    by_other = np.log1p(1e-9 - chances) + two.log_densities(from_other)
    gain = float(weights @ (np.logaddexp(by_own, by_other) - one.log_densities()))
    if UNIT_COST < gain < weights.sum():
        # A cell with an odd spread is as rare as a second cell.
        gain -= max(_gain_of_any_single_mode(one, labels, weights) - UNIT_COST, 0)
    # One unit may vary in any way that has a single mode, so its waveforms never speak against two.
    return max(gain, 0.0)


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


def holds_many_cells(violations: Violations) -> bool:
    """Whether they are nearer to all of chance's than to the half that two cells make, and surely not one cell's."""
    return _gain_over_share(violations, 0.5) > 0 and _gain_over_share(violations, _CHANCE_VIOLATIONS) > UNIT_COST


def gain_of_two(first: Spikes, second: Spikes, *, both_times: np.ndarray, scale: Scale) -> float:
    """How much higher the score is if they are two units than if they are one."""
    by_waveforms = _gain_by_waveforms(first, second, both_times, scale)
    return by_waveforms + gain_by_timing(first.times, second.times, rate_hz=scale.rate_hz) - UNIT_COST


def most_change_of_shape(scale: Scale) -> float:
    """Between the means of two groups of one unit's spikes, by fatigue and by chance."""
    return scale.same_footprint * MOST_CHANGE_BY_FATIGUE * scale.size + MODES_APART * scale.least_spread


def held_out_distance(distance: float, *, noise_energy: float) -> float:
    """Between two means, for spikes that are in neither. Along the noise of a mean, only its own spikes lie apart."""
    return max(distance - noise_energy / max(distance, 1e-9), 0.0)
