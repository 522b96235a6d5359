"""From clusters of events to one unit for each cell. A cluster is an array of rows of the events."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..core.spike_trains import nearest_index, nearest_offsets
from ..signal.geometry import Layout
from .clues import POSSIBLE_LOG_ODDS, USUAL_RATE_HZ, Clues, network_log_odds, weigh_clues
from .embedding import cluster_events, rows_by_label
from .exemplars import NO_UNIT, Exemplars
from .features import LOG_SIZE, POSITION, POSITION_UNIT_UM, SHAPE, ComplexEvents
from .params import CUSPParams
from .views import FAST, SLOW

# All tuned.

# Two clusters are one cell if they share a place, a size and a shape, ...
_MAX_GAP_UM = 22.0
_MAX_SIZE_RATIO = 2.5
_MIN_SHAPE_SIMILARITY = 0.75
_MIN_COMPARED_EVENTS = 8
# ... or, by stricter limits, a slow wave. An onset that is a little off changes the fast band, but only moves that.
_MAX_WAVE_GAP_UM = 11.0
_MAX_WAVE_SIZE_RATIO = 1.8
_MIN_WAVE_SIMILARITY = 0.88
_MAX_WAVE_LAG_STEPS = 25
# ... or, at the very same place, a fast waveform. One cell's onsets may have been put on two of its phases.
_MAX_FAST_GAP_UM = 3.0
_MAX_FAST_SIZE_RATIO = 1.25
_MIN_FAST_SIMILARITY = 0.7
_PLACE_EVENTS = 15  # a cell's place at a time is the median of this many of its events

# A duplicate is a cell seen again from elsewhere.
_DUPLICATE_MS = 5.0
_DUPLICATE_SHARE = 0.5
_DUPLICATE_UM = 400.0

# A few sure events, away from all units, may be the clearest of a cell whose others the network misses.
_MIN_SEED_EVENTS = 4
_MIN_SEED_DISTANCE_UM = 60.0

_MIN_REACH = 2.5  # in the space of the features
_COMPLETION_ROUNDS = 3


class Clustering(NamedTuple):
    units: list[np.ndarray]
    rejected: list[np.ndarray]

    def keeping(self, is_kept: np.ndarray) -> "Clustering":
        """With the other units rejected."""
        return Clustering(
            units=list(itertools.compress(self.units, is_kept)),
            rejected=self.rejected + list(itertools.compress(self.units, ~is_kept)),
        )


def _gap_um(first: ComplexEvents, second: ComplexEvents) -> float:
    """How far apart two clusters were at the moments when they fired closest in time, which drift does not change."""
    rarer, busier = sorted((first, second), key=lambda events: len(events.samples))
    partners = nearest_index(rarer.samples, busier.samples)
    closest = np.argsort(np.abs(busier.samples[partners] - rarer.samples))[
        : max(_MIN_COMPARED_EVENTS, len(partners) // 2)
    ]
    offsets = rarer.features[closest, POSITION] - busier.features[partners[closest], POSITION]
    return float(np.linalg.norm(np.median(offsets, axis=0))) * POSITION_UNIT_UM


def lagged_cosines(first: np.ndarray, second: np.ndarray, *, max_lag: int) -> np.ndarray:
    """Between two waveforms, at each lag."""
    return np.correlate(np.pad(first, max_lag), second) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-9)


def _similarity(first: np.ndarray, second: np.ndarray, *, max_lag: int = 0) -> float:
    """The cosine between the mean rows, at the best lag."""
    return float(lagged_cosines(first.mean(axis=0), second.mean(axis=0), max_lag=max_lag).max())


def _are_one_cell(first: ComplexEvents, second: ComplexEvents) -> bool:
    gap_um = _gap_um(first, second)
    size_ratio = np.exp(abs(np.median(first.features[:, LOG_SIZE]) - np.median(second.features[:, LOG_SIZE])))
    if gap_um > _MAX_GAP_UM or size_ratio > _MAX_SIZE_RATIO:
        return False
    if _similarity(first.features[:, SHAPE], second.features[:, SHAPE]) > _MIN_SHAPE_SIMILARITY:
        return True

    def similarity_in(band: int) -> float:
        return _similarity(first.waveforms[:, band], second.waveforms[:, band], max_lag=_MAX_WAVE_LAG_STEPS)

    if gap_um < _MAX_WAVE_GAP_UM and size_ratio < _MAX_WAVE_SIZE_RATIO and similarity_in(SLOW) > _MIN_WAVE_SIMILARITY:
        return True
    has_places = bool(np.ptp(first.features[:, POSITION], axis=0).any())  # not on a single electrode
    is_same_place = has_places and gap_um < _MAX_FAST_GAP_UM
    return is_same_place and size_ratio < _MAX_FAST_SIZE_RATIO and similarity_in(FAST) > _MIN_FAST_SIMILARITY


def _completed(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """With the unclustered events that lie near a cluster. Which ones DBSCAN leaves out is largely chance."""
    labels = labels.copy()
    keys = np.zeros(len(features), int)
    for _ in range(_COMPLETION_ROUNDS):
        is_known = labels != NO_UNIT
        exemplars = Exemplars.of(features[is_known], labels[is_known], keys=keys[is_known], min_reach=_MIN_REACH)
        labels[~is_known] = exemplars.assign(features[~is_known], keys=keys[~is_known])
    return labels


def _first_of_same_cell(events: ComplexEvents, rows: np.ndarray, others: list[np.ndarray]) -> int | None:
    for index, other in enumerate(others):
        if _are_one_cell(events.select(rows), events.select(other)):
            return index
    return None


def _merged(events: ComplexEvents, clusters: list[np.ndarray]) -> list[np.ndarray]:
    merged: list[np.ndarray] = []
    for rows in sorted(clusters, key=len, reverse=True):
        while (same := _first_of_same_cell(events, rows, merged)) is not None:
            rows = np.union1d(rows, merged.pop(same))
        merged.append(rows)
    return merged


def is_duplicate(samples: np.ndarray, *, of: np.ndarray, rate_hz: float) -> bool:
    """Whether most events coincide with another unit's."""
    coincides = np.abs(nearest_offsets(samples, of)) <= _DUPLICATE_MS * rate_hz / 1000
    return bool(coincides.mean() > _DUPLICATE_SHARE)


def _without_duplicates(events: ComplexEvents, clusters: list[np.ndarray], rate_hz: float) -> list[np.ndarray]:
    def repeats(cluster: ComplexEvents, other: ComplexEvents) -> bool:
        return (
            is_duplicate(cluster.samples, of=other.samples, rate_hz=rate_hz) and _gap_um(cluster, other) < _DUPLICATE_UM
        )

    kept: list[np.ndarray] = []
    for rows in sorted(clusters, key=lambda rows: -events.probabilities[rows].sum()):
        if not any(repeats(events.select(rows), events.select(other)) for other in kept):
            kept.append(rows)
    return kept


def has_plausible_rate(count: int, duration_s: float, params: CUSPParams) -> bool:
    return params.min_rate_hz <= count / duration_s <= params.max_rate_hz


def could_be_unit(rows: np.ndarray, duration_s: float, params: CUSPParams) -> bool:
    return len(rows) >= params.min_events and has_plausible_rate(len(rows), duration_s, params)


def _cell_in(
    events: ComplexEvents, rows: np.ndarray, layout: Layout, *, duration_s: float, params: CUSPParams
) -> np.ndarray | None:
    """The rows of a cluster that are a cell's complex spikes, if any are."""

    def clues_of(part: np.ndarray) -> Clues | None:
        if not could_be_unit(part, duration_s, params):
            return None
        return weigh_clues(events.select(part), layout, rate_hz=len(part) / duration_s, params=params)

    whole = clues_of(rows)
    if whole is not None and whole.network >= 0:
        return rows
    # Simple spikes start as complex ones do, so a few of them that the network is unsure of can swamp a cell.
    likeliest_first = np.argsort(-events.probabilities[rows], kind="stable")
    likeliest = np.sort(rows[likeliest_first[: round(USUAL_RATE_HZ * duration_s)]])
    part = clues_of(likeliest)
    return likeliest if part is not None and part.log_odds >= POSSIBLE_LOG_ODDS and part.long_waveform > 0 else None


def _without_strays(events: ComplexEvents, rows: np.ndarray) -> np.ndarray:
    """UMAP attaches a few events of another cell to the nearest cluster, however far that is."""
    places_um = POSITION_UNIT_UM * events.features[rows, POSITION]
    usual_um = scipy.ndimage.median_filter(places_um, size=(_PLACE_EVENTS, 1), mode="reflect")
    return rows[np.linalg.norm(places_um - usual_um, axis=1) <= _MAX_GAP_UM]


def _clusters_of_group(events: ComplexEvents, rows: np.ndarray, params: CUSPParams) -> list[np.ndarray]:
    if len(rows) < params.min_events:  # too few for UMAP
        return [rows]
    _, labels = cluster_events(events.features[rows], params)
    clusters = [rows[within] for within in rows_by_label(_completed(events.features[rows], labels))]
    return _merged(events, clusters)


def main_channel(events: ComplexEvents, rows: np.ndarray) -> int:
    return int(np.bincount(events.channels[rows]).argmax())


def _seeds_among(
    events: ComplexEvents, clusters: list[np.ndarray], units: list[np.ndarray], layout: Layout, params: CUSPParams
) -> list[np.ndarray]:
    """Clusters too small for a unit, from which the second look may find one."""
    seeds: list[np.ndarray] = []
    for rows in sorted(clusters, key=len, reverse=True):
        if not _MIN_SEED_EVENTS <= len(rows) < params.min_events:
            continue
        taken_channels = [main_channel(events, other) for other in units + seeds]
        is_alone = (layout.distances_um[main_channel(events, rows), taken_channels] > _MIN_SEED_DISTANCE_UM).all()
        if is_alone and network_log_odds(events.probabilities[rows], params) >= 0:
            seeds.append(rows)
    return seeds


def learn_units(
    events: ComplexEvents, layout: Layout, *, duration_s: float, rate_hz: float, params: CUSPParams
) -> Clustering:
    """For events in order of time."""
    groups = layout.group_indices[events.channels]
    units = []
    rejected = []
    for group in np.flatnonzero(np.bincount(groups) >= _MIN_SEED_EVENTS):
        clusters = _clusters_of_group(events, np.flatnonzero(groups == group), params)
        clusters = [_without_strays(events, rows) for rows in clusters]  # the second look takes back the true ones
        cells = [_cell_in(events, rows, layout, duration_s=duration_s, params=params) for rows in clusters]
        units_of_group = [rows for rows in cells if rows is not None]
        units_of_group += _seeds_among(events, clusters, units_of_group, layout, params)
        units_of_group = _without_duplicates(events, units_of_group, rate_hz)
        units += units_of_group
        taken = np.concatenate([np.empty(0, int), *units_of_group])
        rejected += [np.setdiff1d(rows, taken) for rows in clusters]
    return Clustering(units=sorted(units, key=partial(main_channel, events)), rejected=rejected)


def to_exemplars(events: ComplexEvents, clustering: Clustering, layout: Layout) -> tuple[Exemplars, np.ndarray]:
    """With each unit's main channel. Events that are in no cluster are left out."""
    labels = np.full(len(events.samples), NO_UNIT)
    for unit, rows in enumerate(clustering.units):
        labels[rows] = unit
    is_clustered = labels != NO_UNIT
    for rows in clustering.rejected:
        is_clustered[rows] = True
    clustered = events.select(is_clustered)
    exemplars = Exemplars.of(
        clustered.features, labels[is_clustered], keys=layout.group_indices[clustered.channels], min_reach=_MIN_REACH
    )
    return exemplars, np.array([main_channel(events, rows) for rows in clustering.units], np.int64)
