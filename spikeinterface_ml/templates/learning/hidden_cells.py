"""Finding a rare cell among other events, where it has too few spikes to make a mode."""

import numpy as np

from ..window import Window
from .cluster import MIN_SPIKES, Cluster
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


def shape_deviations(cluster: Cluster) -> np.ndarray:
    """(spikes, features): without the part that another amplitude explains."""
    mean = cluster.mean[cluster.feature_region].ravel()
    deviations = cluster.flat_deviations
    return deviations - np.outer(deviations @ mean, mean / max(mean @ mean, 1e-9))


def scatter(deviations: np.ndarray) -> float:
    return median(np.vecdot(deviations, deviations))


def _most_alike(outliers: np.ndarray) -> np.ndarray:
    """The indices of MIN_SPIKES outliers that have much in common."""
    products = outliers @ outliers.T
    norms = np.sqrt(products.diagonal())
    likeness = products / np.outer(norms, norms).clip(1e-9)
    partners = np.argsort(-likeness, axis=1)[:, :MIN_SPIKES]
    return partners[np.take_along_axis(likeness, partners[:, -1:], axis=1).argmax()]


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


def find_hidden_cell(cluster: Cluster) -> np.ndarray | None:
    """Which of a busy cluster's kept spikes are a rare cell's; None if there is none.

    They are outliers, as missed collisions are. But they all differ from the mean in the same way, so their own mean
    fits them as well as the busy cell's fits its spikes.
    """
    count = min(_MAX_OUTLIERS, int(_MAX_OUTLIER_SHARE * len(cluster.snippets)))
    if count < MIN_SPIKES:
        return None
    deviations = shape_deviations(cluster)
    outliers = np.argsort(-np.vecdot(deviations, deviations))[:count]
    members = outliers[_most_alike(deviations[outliers])]
    for _ in range(_ROUNDS):
        centre = deviations[members].mean(axis=0)
        places = deviations @ centre / max(centre @ centre, 1e-9)
        members = np.flatnonzero(places > _BETWEEN[1])
        if not MIN_SPIKES <= len(members) <= count:
            return None

    usual_scatter = scatter(deviations)
    centre = deviations[members].mean(axis=0)
    squared_distance = centre @ centre - usual_scatter / len(members)  # less the noise of their mean
    is_apart = squared_distance > max(MIN_DISTANCE**2, _MIN_DISTANCE_SHARE**2 * cluster.energy)
    is_consistent = scatter(deviations[members] - centre) < MAX_SCATTER_RATIO * usual_scatter
    between = np.count_nonzero((places > _BETWEEN[0]) & (places <= _BETWEEN[1]))
    if not (is_apart and is_consistent and between <= _MAX_SHARE_BETWEEN * len(members)):
        return None
    is_member = np.isin(np.arange(len(deviations)), members)
    rare = cluster.snippet_times[is_member]
    return None if are_a_phase(rare, np.setdiff1d(cluster.times, rare), cluster.extent.window) else is_member


def find_large_cell(cluster: Cluster) -> np.ndarray | None:
    """Which events of a cluster that has no template yet are a few large spikes of one shape, unlike all the rest."""
    mean = cluster.mean[cluster.feature_region].ravel()
    events = cluster.flat_deviations + mean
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
