"""Fitting one or two units to spikes, for the score. Arrays have a row for each spike, in order of time.

A spike has two places: along the units' common waveform, and along the difference of their shapes. It is expected at
its unit's mean, moved as the spikes just before it were, and changed by its fatigue.
"""

from typing import NamedTuple

import numpy as np

from .compiler import inner_kernel, kernel

_LEAST_NOISE = 0.8  # measured: whitening leaves less than 1 along the sharpest waveforms
# Tuned shares of a spike's size.
_LEAST_VARIATION = 0.045
MOST_CHANGE_BY_FATIGUE = 0.3  # in shape
_MOST_SHRINKING = 0.55  # chosen: of a rested spike's size, late in a burst
_MOST_CHANGE_OF_FOOTPRINT = 0.5  # of one with a norm of 1
TAIL_DEGREES = 15  # of Student's t, for the spikes that a collision has spoilt
# Chosen.
_RECOVERY_MS = (5.0, 20.0, 80.0)  # any recovery after a spike is close to a sum of these three exponentials
_FORGETTING_RATES = (0.7, 0.12)  # for each spike: quick and slow changes of the tissue
# Chosen, to bound the work.
_REMEMBERED_SPIKES = 12
_ROUNDS = 3


def least_spread(size: float, *, noise: float = 1.0) -> float:
    """Of a unit's spikes: the noise, or a freedom that grows with their size."""
    return max(_LEAST_NOISE * noise, _LEAST_VARIATION * size)


class Scale(NamedTuple):
    """Of the two units' common template."""

    size: float
    same_footprint: float  # from 1 to 0, where fatigue can explain nothing
    rate_hz: float
    noise: float = 1.0  # along their difference

    @property
    def least_spread(self) -> float:
        return least_spread(self.size, noise=self.noise)

    @staticmethod
    def of(first: np.ndarray, second: np.ndarray, *, rate_hz: float, noise: float = 1.0) -> "Scale":
        """From their (channels, samples) means. Fatigue changes a spike's course in time, but not its footprint."""
        footprints = [np.linalg.norm(mean, axis=1) / max(np.linalg.norm(mean), 1e-9) for mean in (first, second)]
        change = float(np.linalg.norm(footprints[0] - footprints[1]))
        size = max(float(np.linalg.norm(first + second)) / 2, 1e-9)
        same_footprint = max(1 - change / _MOST_CHANGE_OF_FOOTPRINT, 0.0)
        return Scale(size, same_footprint=same_footprint, rate_hz=rate_hz, noise=noise)


class Fit(NamedTuple):
    residuals: np.ndarray  # (spikes, 2): each from a fit to all the others, in units of its own least spread
    sphering: np.ndarray  # takes them to units of the fitted spread
    means: np.ndarray  # (units, 2)

    def log_densities(self, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the spikes, if they lay that much further from where they were expected."""
        sphered = (self.residuals + offsets) @ self.sphering
        tails = (TAIL_DEGREES + 2) / 2 * np.log1p(np.vecdot(sphered, sphered) / TAIL_DEGREES)
        return np.linalg.slogdet(self.sphering).logabsdet - tails


@kernel
def _fatigue(kept_times: np.ndarray, times: np.ndarray, counts_before: np.ndarray, rate_hz: float) -> np.ndarray:
    fatigues = np.zeros((len(kept_times), len(_RECOVERY_MS)))
    for spike, count in enumerate(counts_before):
        for column, recovery_ms in enumerate(_RECOVERY_MS):
            total = 0.0
            for earlier in range(count - 1, max(count - _REMEMBERED_SPIKES, 0) - 1, -1):
                left = np.exp((times[earlier] - kept_times[spike]) * 1000 / (rate_hz * recovery_ms))
                total += left
                if left < 1e-4:
                    break
            fatigues[spike, column] = total / (1 + total)
    return fatigues


def fatigue(kept_times: np.ndarray, times: np.ndarray, rate_hz: float) -> np.ndarray:
    """(kept spikes, recovery times): from 0 for a spike after a long pause towards 1 for one late in a fast burst."""
    counts_before = times.searchsorted(kept_times - 1)  # not the spike itself
    return _fatigue(kept_times.astype(float), times.astype(float), counts_before, float(rate_hz))


def changes_by_fatigue(amplitudes: np.ndarray, fatigues: np.ndarray) -> np.ndarray:
    """Of each spike's amplitude, from that of a rested one."""
    centred = fatigues - fatigues.mean(axis=0)
    return fatigues @ np.linalg.solve(centred.T @ centred + 0.1 * np.eye(centred.shape[1]), amplitudes @ centred)


@inner_kernel
def _unit_means(values: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(2 units, 2), of (spikes, 2) values."""
    means = np.zeros((2, 2))
    totals = np.zeros(2)
    for spike, unit in enumerate(labels):
        totals[unit] += weights[spike]
        for axis in range(2):
            means[unit, axis] += (values[spike, axis] - means[unit, axis]) * weights[spike] / totals[unit]
    return means


@inner_kernel
def _causes(places: np.ndarray, labels: np.ndarray, fatigues: np.ndarray) -> np.ndarray:
    """The columns are 1 for either unit, running means of the spikes before, and the fatigues."""
    means = _unit_means(places, np.ones(len(places)), labels)
    first_fatigue = 2 + 2 * len(_FORGETTING_RATES)
    causes = np.zeros((len(places), first_fatigue + fatigues.shape[1]))
    for spike, unit in enumerate(labels):
        causes[spike, unit] = 1
        for column in range(fatigues.shape[1]):
            causes[spike, first_fatigue + column] = fatigues[spike, column]
    for spike in range(len(places) - 1):
        for index, rate in enumerate(_FORGETTING_RATES):
            for axis in range(2):
                column = 2 + 2 * index + axis
                deviation = places[spike, axis] - means[labels[spike], axis]
                causes[spike + 1, column] = (1 - rate) * causes[spike, column] + rate * deviation
    return causes


@inner_kernel
def _scaled_rows(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    scaled = np.zeros(rows.shape)
    for row, factor in enumerate(factors):
        for column in range(rows.shape[1]):
            scaled[row, column] = factor * rows[row, column]
    return scaled


@inner_kernel
def _beyond_fatigue(changes: np.ndarray, trust: np.ndarray, size: float, same_footprint: float) -> np.ndarray:
    """The part of (spikes, 2) changes that fatigue cannot have made."""
    shrunk = total_trust = 0.0
    for spike in range(len(changes)):
        shrunk += trust[spike] * min(changes[spike, 0], 0.0)
        total_trust += trust[spike]
    most_shrinking = _MOST_SHRINKING * (size - shrunk / total_trust)
    excess = np.zeros(changes.shape)
    for spike in range(len(changes)):
        in_size, in_shape = changes[spike, 0], changes[spike, 1]
        most_change = same_footprint * (MOST_CHANGE_BY_FATIGUE * size - min(in_size, 0.0))
        excess[spike, 0] = min(in_size + most_shrinking, 0.0)
        excess[spike, 1] = in_shape - min(max(in_shape, -most_change), most_change)
    return excess


@inner_kernel
def _sphering(residuals: np.ndarray, trust: np.ndarray, total_weight: float) -> np.ndarray:
    variances, axes = np.linalg.eigh(residuals.T @ _scaled_rows(residuals, trust))
    sphering = np.zeros((2, 2))
    for row in range(2):
        for column in range(2):
            # Only chance makes a unit narrower than its least spread.
            sphering[row, column] = axes[row, column] / np.sqrt(max(variances[column] / total_weight, 1.0))
    return sphering


@kernel
def fit_modes(
    places: np.ndarray,
    weights: np.ndarray,
    spreads: np.ndarray,
    labels: np.ndarray,
    fatigues: np.ndarray,
    size: float,
    same_footprint: float,
) -> Fit:
    """With those (spikes, 2) least spreads. The labels are 0 or 1; for one unit, all are 0."""
    causes = _causes(places, labels, fatigues)
    first_fatigue = causes.shape[1] - fatigues.shape[1]
    trust = weights.copy()
    residuals = np.zeros(places.shape)
    for _ in range(_ROUNDS):
        trusted = _scaled_rows(causes, trust / spreads[:, 1] ** 2)
        products = causes.T @ trusted
        for cause in range(len(products)):
            products[cause, cause] += 1 / size**2 if cause >= first_fatigue else 1e-3 / spreads[0, 1] ** 2
        solver = trusted @ np.linalg.inv(products).T.copy()
        effects = solver.T @ places
        expected = causes @ effects

        # What fatigue cannot have done is a difference between the units.
        excess = _beyond_fatigue(fatigues @ effects[first_fatigue:], trust, size, same_footprint)
        of_units = _unit_means(excess, trust, labels)
        for spike, unit in enumerate(labels):
            leverage = 0.0  # by which it would lie further off, if it were left out of the fit
            for cause in range(len(products)):
                leverage += causes[spike, cause] * solver[spike, cause]
            for axis in range(2):
                offset = places[spike, axis] - expected[spike, axis] + excess[spike, axis] - of_units[unit, axis]
                residuals[spike, axis] = offset / spreads[spike, axis] / (1 - min(leverage, 0.5))

        sphering = _sphering(residuals, trust, weights.sum())
        for spike, (first, second) in enumerate(residuals @ sphering):
            trust[spike] = weights[spike] * (TAIL_DEGREES + 2) / (TAIL_DEGREES + first**2 + second**2)
    return Fit(residuals, sphering, effects[:2] + of_units)
