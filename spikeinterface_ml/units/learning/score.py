"""The score that judges whether spikes are one unit's or two units'. docs/units.md explains it.

All gains and costs are in nats. Sizes and places are in units of the whitened noise.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from ..refractory import Violations, count_violations, count_violations_between

UNIT_COST = 5.0  # tuned. The noise of a unit's template is paid for apart from this, by holding spikes out.

_LEAST_NOISE = 0.8  # measured: whitening leaves less than 1 along the sharpest waveforms
# Tuned. The first two are shares of a spike's size, and the third of what fatigue has taken from it.
_LEAST_VARIATION = 0.045
_MOST_CHANGE_BY_FATIGUE = 0.3  # in shape
_VARIATION_BY_SHRINKING = 0.4
_MOST_SHRINKING = 0.55  # chosen: of a rested spike's size, late in a burst
_DISTURBED_NOISE = 5.0  # tuned: what cleaning leaves beside interference
_MOST_CHANGE_OF_FOOTPRINT = 0.5  # of one with a norm of 1
_MODES_APART = 3.5  # measured: the spreads between two modes from which they pay for a second unit
_TAIL_DEGREES = 15  # of Student's t, for the spikes that a collision has spoilt
# Chosen.
_RECOVERY_MS = np.array(
    [5, 20, 80], np.float32
)  # any recovery after a spike is close to a sum of these three exponentials
_FORGETTING_RATES = (0.7, 0.12)  # for each spike: quick and slow changes of the tissue
_CHANCE_VIOLATIONS = 0.05  # even a pure unit has this share of those that chance would give
# Chosen, to bound the work.
_REMEMBERED_SPIKES = 12
_ROUNDS = 3
_WORTH_FITTING = 0.7
_GRID = np.linspace(-8, 8, 129)  # in standard deviations
_BENDS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)  # quantiles


class Spikes(NamedTuple):
    """Those of one of the two units. Only along two directions do the units differ, so the others cancel."""

    places: np.ndarray  # (kept spikes, 2): along the units' common waveform, and along the difference of their shapes
    kept_times: np.ndarray
    times: np.ndarray  # of all its spikes that are known, in order
    spike_count: float  # also of those whose times are not known
    are_disturbed: np.ndarray | bool = False  # of the kept ones: by interference beside them


class Scale(NamedTuple):
    """Of the two units' common template."""

    size: float
    same_footprint: float  # from 1 to 0, where fatigue can explain nothing
    rate_hz: float

    @staticmethod
    def of(first: np.ndarray, second: np.ndarray, *, rate_hz: float) -> "Scale":
        """From their (channels, samples) means. Fatigue changes a spike's course in time, but not its footprint."""
        footprints = [np.linalg.norm(mean, axis=1) / max(np.linalg.norm(mean), 1e-9) for mean in (first, second)]
        change = float(np.linalg.norm(footprints[0] - footprints[1]))
        size = max(float(np.linalg.norm(first + second)) / 2, 1e-9)
        return Scale(size, same_footprint=max(1 - change / _MOST_CHANGE_OF_FOOTPRINT, 0), rate_hz=rate_hz)


class _Fit(NamedTuple):
    """Of one or two units to spikes."""

    residuals: np.ndarray  # (spikes, 2): each from a fit to all the others, in units of its own least spread
    sphering: np.ndarray  # takes them to units of the fitted spread
    means: np.ndarray  # (units, 2)

    def log_densities(self, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the spikes, if they lay that much further from where they were expected."""
        squares = (((self.residuals + offsets) @ self.sphering) ** 2).sum(axis=1)
        return np.linalg.slogdet(self.sphering).logabsdet - (_TAIL_DEGREES + 2) / 2 * np.log1p(squares / _TAIL_DEGREES)


def fatigue(kept_times: np.ndarray, times: np.ndarray, rate_hz: float) -> np.ndarray:
    """(kept spikes, recovery times): from 0 for a spike after a long pause towards 1 for one late in a fast burst."""
    before = np.searchsorted(times, kept_times - 1)[:, None] - np.arange(_REMEMBERED_SPIKES)  # not the spike itself
    intervals_ms = (kept_times[:, None] - np.r_[-np.inf, times][before.clip(0)]).astype(np.float32) * (1000 / rate_hz)
    sums = np.exp(-intervals_ms / _RECOVERY_MS[:, None, None]).sum(axis=2).T
    return sums / (1 + sums)


def changes_by_fatigue(amplitudes: np.ndarray, fatigues: np.ndarray) -> np.ndarray:
    """Of each spike's amplitude, from that of a rested one."""
    centred = fatigues - fatigues.mean(axis=0)
    return fatigues @ np.linalg.solve(centred.T @ centred + 0.1 * np.eye(centred.shape[1]), amplitudes @ centred)


def _least_spread(size: float) -> float:
    """The noise, or a freedom that grows with the unit's size."""
    return max(_LEAST_NOISE, _LEAST_VARIATION * size)


def _recent(values: np.ndarray) -> np.ndarray:
    """For each row, running means of the rows before it, side by side."""
    return np.hstack([lfilter([0, rate], [1, rate - 1], values, axis=0) for rate in _FORGETTING_RATES])


def _fit(
    places: np.ndarray,
    weights: np.ndarray,
    spreads: np.ndarray,
    *,
    members: np.ndarray,
    fatigues: np.ndarray,
    scale: Scale,
) -> _Fit:
    """To spikes in order of time, with those least spreads. `members` has a column of 0 and 1 for each unit.

    A spike is expected at its unit's mean, moved as the spikes just before it were, and changed by its fatigue.
    """
    size = scale.size
    means = members.T @ places / members.sum(axis=0)[:, None]
    design = np.c_[members, _recent(places - members @ means), fatigues]
    is_fatigue = np.arange(design.shape[1]) >= design.shape[1] - fatigues.shape[1]
    prior = np.diag(np.where(is_fatigue, size**-2, 1e-3 / _least_spread(size) ** 2))

    trust = weights
    for _ in range(_ROUNDS):
        trusted = design.T * (trust / spreads**2)
        solver = np.linalg.solve(trusted @ design + prior, trusted)
        effects = solver @ places
        in_size, in_shape = (fatigues @ effects[is_fatigue]).T
        most_change = scale.same_footprint * (_MOST_CHANGE_BY_FATIGUE * size - in_size.clip(max=0))
        most_shrinking = _MOST_SHRINKING * (size - np.average(in_size.clip(max=0), weights=trust))
        too_much = np.c_[(in_size + most_shrinking).clip(max=0), in_shape - in_shape.clip(-most_change, most_change)]
        # What fatigue cannot have done is a difference between the units.
        of_units = (members.T * trust) @ too_much / (trust @ members)[:, None]
        residuals = places - design @ effects + too_much - members @ of_units
        residuals /= spreads[:, None]
        residuals /= 1 - np.vecdot(design, solver.T).clip(max=0.5)[:, None]  # as if each were left out of the fit

        variances, axes = np.linalg.eigh(residuals.T * trust @ residuals / weights.sum())
        sphering = axes / np.sqrt(variances.clip(1))  # only chance makes a unit narrower than its least spread
        trust = weights * (_TAIL_DEGREES + 2) / (_TAIL_DEGREES + ((residuals @ sphering) ** 2).sum(axis=1))
    return _Fit(residuals, sphering, means=effects[: members.shape[1]] + of_units)


def _label_chances(labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each spike's own label, given the one before: cells may fire in runs, or in turn."""
    pairs = 2 * np.roll(labels, 1) + labels
    counts = np.bincount(pairs, weights, minlength=4).reshape(2, 2) + 1e-9
    return (counts / counts.sum(axis=1, keepdims=True)).ravel()[pairs]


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


def _has_two_modes(distance: float, *, odds: float) -> bool:
    """Of a mixture of two normal distributions, that many standard deviations apart."""
    root = np.sqrt(max(distance**2 - 4, 0))
    return distance > 2 and abs(np.log(odds)) < distance * root / 2 + 2 * np.log((distance - root) / 2)


def _normalised(log_odds: np.ndarray) -> np.ndarray:
    """As scipy's log_softmax, which takes seven times as long."""
    return log_odds - np.logaddexp.reduce(log_odds)


def _gain_of_any_single_mode(values: np.ndarray, weights: np.ndarray) -> float:
    """Of the best density whose logarithm is concave, over Student's t. It may be skewed, or have a flat top."""
    counts = np.histogram(values.clip(_GRID[0], _GRID[-1]), _GRID, weights=weights)[0]
    centres = (_GRID[1:] + _GRID[:-1]) / 2
    shapes = np.c_[centres, -(centres**2) / 2, (np.quantile(values, _BENDS) - centres[:, None]).clip(max=0)]
    shares = counts / counts.sum()

    def cost(sizes: np.ndarray) -> tuple[float, np.ndarray]:
        log_chances = _normalised(shapes @ sizes)
        return -shares @ log_chances, (np.exp(log_chances) - shares) @ shapes

    bounds = [(None, None)] + [(0, None)] * (shapes.shape[1] - 1)
    best = minimize(cost, np.eye(shapes.shape[1])[1], jac=True, bounds=bounds, tol=1e-6)
    by_t = shares @ _normalised(-(_TAIL_DEGREES + 1) / 2 * np.log1p(centres**2 / _TAIL_DEGREES))
    return float(counts.sum() * (-best.fun - by_t))


def _gain_by_waveforms(first: Spikes, second: Spikes, both_times: np.ndarray, scale: Scale) -> float:
    """Of a mixture of two modes, over one."""
    size, same_footprint, rate_hz = scale
    pair = (first, second)
    kept_times = np.r_[first.kept_times, second.kept_times]
    order = np.argsort(kept_times, kind="stable")
    places = np.r_[first.places, second.places][order]
    labels = (order >= len(first.places)).astype(int)
    stand_for = np.array([each.spike_count / len(each.places) for each in pair])
    weights = stand_for[labels] / stand_for.min()
    chances = _label_chances(labels, weights)
    if _rough_gain(places, labels, weights, size=size) < _WORTH_FITTING * -weights @ np.log(chances):
        return 0.0

    after_either = fatigue(kept_times[order], both_times, rate_hz)
    after_own = np.concatenate([fatigue(each.kept_times, each.times, rate_hz) for each in pair])[order]
    shrinking = changes_by_fatigue(places[:, 0], after_either).clip(max=0)
    rested = size - shrinking.mean()
    shrinking = np.minimum(-shrinking, rested + shrinking)  # what is left of a spike cannot vary by more than itself
    spreads = np.hypot(_least_spread(size), _VARIATION_BY_SHRINKING * same_footprint * shrinking)
    are_disturbed = np.concatenate([np.broadcast_to(each.are_disturbed, len(each.places)) for each in pair])[order]
    spreads = np.hypot(spreads, _DISTURBED_NOISE * are_disturbed)
    fit = partial(_fit, places, weights, spreads, scale=scale)
    two = fit(members=np.eye(2)[labels], fatigues=np.c_[after_either, after_own])
    from_other = (two.means[labels] - two.means[1 - labels]) / spreads[:, None]
    distance = np.linalg.norm(from_other @ two.sphering, axis=1).max()
    if not _has_two_modes(distance, odds=first.spike_count / second.spike_count):
        return 0.0

    one = fit(members=np.ones((len(places), 1)), fatigues=after_either)
    by_own = np.log(chances) + two.log_densities()
    by_other = np.log1p(1e-9 - chances) + two.log_densities(from_other)
    gain = float(weights @ (np.logaddexp(by_own, by_other) - one.log_densities()))
    if UNIT_COST < gain < weights.sum():
        # A cell with an odd spread is as rare as a second cell.
        sphered = one.residuals @ one.sphering
        direction = sphered[labels == 1].mean(axis=0) - sphered[labels == 0].mean(axis=0)
        gain -= max(_gain_of_any_single_mode(sphered @ direction / np.linalg.norm(direction), weights) - UNIT_COST, 0)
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
    return scale.same_footprint * _MOST_CHANGE_BY_FATIGUE * scale.size + _MODES_APART * _least_spread(scale.size)


def held_out_distance(distance: float, *, noise_energy: float) -> float:
    """Between two means, for spikes that are in neither. Along the noise of a mean, only its own spikes lie apart."""
    return max(distance - noise_energy / max(distance, 1e-9), 0.0)
