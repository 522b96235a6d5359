"""Finding a rare cell among other events, where it has too few spikes to make a mode."""

import numpy as np

from ..window import Window
from .arithmetic import add_scaled, dot, mean_of, places_on, squared_norms
from .cluster import MIN_SPIKES, Cluster
from .compiler import inner_kernel, kernel
from .features import Variation
from .quantiles import median

# All tuned.

# Among a busy cell's spikes.
_MAX_OUTLIERS = 120  # more would be a mode
_MAX_OUTLIER_SHARE = 0.2
_ROUNDS = 3
MIN_DISTANCE = 6.0  # from the busy cell, in units of the noise, whatever their amplitudes
_MIN_DISTANCE_SHARE = 0.15  # ... and as a share of its size, since a large cell's own shape varies
MAX_SCATTER_RATIO = 1.3  # of its spikes around their mean, over that of the busy cell's
_MAX_SHARE_BETWEEN = 0.2  # of its own count: the spikes that lie half-way to the busy cell
_BETWEEN = (0.4, 0.6)
# No more than this share of them may follow each other within a part of their mean gap, or follow or lead in a burst.
_MAX_PHASE_SHARE = 0.6
_CROWDED_GAP_SHARE = 0.25
_BURST_INTERVAL_MS = 12.0

# Among unexplained peaks. Large spikes are alike if they differ by this share of their energy, beyond the noise.
MIN_LARGE_ENERGY = 15.0**2
_MAX_DIFFERENCE_SHARE = 0.15
_NOISE_VARIANCE = 0.7  # of a whitened sample, at most
_MAX_LARGE_SPIKES = 40
_MIN_SIZE_OVER_MEAN = 1.5  # the mean of all the events would find smaller ones by itself


def scatter(deviations: np.ndarray) -> float:
    return median(np.vecdot(deviations, deviations))


@inner_kernel
def _most_alike(deviations: np.ndarray, energies: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """Marks MIN_SPIKES of those outliers that have much in common."""
    directions = np.zeros((len(outliers), deviations.shape[1]), np.float32)
    for row, spike in enumerate(outliers):
        add_scaled(directions[row], deviations[spike], 1 / max(np.sqrt(energies[spike]), 1e-9))
    likeness = (directions @ directions.T).astype(np.float64)
    best = np.argmax(np.array([np.sort(row)[-MIN_SPIKES] for row in likeness]))
    is_member = np.zeros(len(deviations), np.bool_)
    for row in np.argsort(likeness[best])[-MIN_SPIKES:]:
        is_member[outliers[row]] = True
    return is_member


def are_a_phase(rare: np.ndarray, busy: np.ndarray, window: Window) -> bool:
    """Whether the first times are the busy cell's own spikes: at one end of its drift, or of its bursts."""
    times = np.r_[-np.inf, np.sort(np.r_[rare, busy]), np.inf]
    places = np.searchsorted(times, np.sort(rare))
    are_crowded = np.diff(places) < len(times) / len(places) * _CROWDED_GAP_SHARE
    reach = window.samples(_BURST_INTERVAL_MS)
    are_in_burst = np.diff(times) < reach
    in_bursts = max(are_in_burst[places - 1].mean(), are_in_burst[places].mean())
    # Beside a fast cell, any other cell's spikes would seem to lie in its bursts.
    intervals = np.diff(np.sort(busy))
    by_chance = intervals.clip(max=reach).sum() / max(intervals.sum(), 1)
    return bool(are_crowded.mean() > _MAX_PHASE_SHARE or in_bursts - by_chance > _MAX_PHASE_SHARE * (1 - by_chance))


@kernel
def _alike_outliers(deviations: np.ndarray, most: int, min_squared_distance: float) -> np.ndarray:
    """Which of the deviations they are; none unless they lie apart from the rest."""
    none = np.zeros(len(deviations), np.bool_)
    energies = squared_norms(deviations)
    is_member = _most_alike(deviations, energies, np.argsort(energies)[-most:])
    for _ in range(_ROUNDS):
        centre = mean_of(deviations, is_member)
        places = places_on(deviations, centre, 1 / max(dot(centre, centre), 1e-9))
        is_member = places > _BETWEEN[1]
        count = np.count_nonzero(is_member)
        if not MIN_SPIKES <= count <= most:
            return none

    usual_scatter = median(energies)
    centre = mean_of(deviations, is_member)
    is_apart = dot(centre, centre) - usual_scatter / count > min_squared_distance  # less the noise of their mean
    own_scatter = median((energies - places_on(deviations, centre, 2.0))[is_member]) + dot(centre, centre)
    is_consistent = own_scatter < MAX_SCATTER_RATIO * usual_scatter
    between = np.count_nonzero(places > _BETWEEN[0]) - count
    return is_member if is_apart and is_consistent and between <= _MAX_SHARE_BETWEEN * count else none


def find_hidden_cell(cluster: Cluster, variation: Variation) -> np.ndarray | None:
    """Which of a busy cluster's kept spikes are a rare cell's; None if there is none.

    They are outliers, as missed collisions are. But they all differ from the mean in the same way, so their own mean
    fits them as well as the busy cell's fits its spikes.
    """
    most = min(_MAX_OUTLIERS, int(_MAX_OUTLIER_SHARE * len(cluster.snippets)))
    if most < MIN_SPIKES:
        return None
    min_squared_distance = max(MIN_DISTANCE**2, _MIN_DISTANCE_SHARE**2 * cluster.energy)
    is_member = _alike_outliers(variation.in_shape, most, min_squared_distance)
    if not is_member.any():
        return None
    rare = cluster.snippet_times[is_member]
    return None if are_a_phase(rare, np.setdiff1d(cluster.times, rare), cluster.extent.window) else is_member


def find_large_cell(cluster: Cluster) -> np.ndarray | None:
    """Which events of a cluster that has no template yet are a few large spikes of one shape, unlike all the rest."""
    mean = cluster.feature_mean.ravel()
    events = cluster.deviations() + mean
    noise_energy = _NOISE_VARIANCE * events.shape[1]
    energies = np.vecdot(events, events)
    large = np.argsort(-energies)[:_MAX_LARGE_SPIKES]
    large = large[energies[large] > MIN_LARGE_ENERGY + noise_energy]
    if len(large) < MIN_SPIKES:
        return None
    squared_distances = energies[large, None] + energies - 2 * events[large] @ events.T
    limits = _MAX_DIFFERENCE_SHARE * energies[large, None] + 2 * noise_energy
    best = int((squared_distances < limits).sum(axis=1).argmax())
    is_member = squared_distances[best] < limits[best]
    between = np.count_nonzero(squared_distances[best] < 2 * limits[best]) - is_member.sum()
    is_few = MIN_SPIKES <= is_member.sum() <= _MAX_LARGE_SPIKES and not is_member.all()
    is_beyond_mean = energies[large[best]] - noise_energy > _MIN_SIZE_OVER_MEAN**2 * (mean @ mean)
    return is_member if is_few and is_beyond_mean and between <= _MAX_SHARE_BETWEEN * is_member.sum() else None
