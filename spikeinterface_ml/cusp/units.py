"""From clusters of events to one unit for each cell."""

import numpy as np

from ..core.geometry import Layout
from ..core.spike_trains import nearest_index, nearest_offsets
from .embedding import cluster
from .events import POSITION, POSITION_UNIT_UM, SHAPE, SIZE, SLOW_SHAPE, Events
from .exemplars import Exemplars
from .params import CUSPParams

_SAME_PLACE_UM, _SAME_SHAPE, _SAME_WAVE = 22.0, 0.75, 0.9
_ECHO_MS, _ECHO_UM = 5.0, 400.0
_LEAST_REACH = 2.5


def _gap_um(first: Events, second: Events) -> float:
    """How far apart two clusters were at the moments when they fired closest in time, which drift does not change."""
    first, second = sorted((first, second), key=lambda events: len(events.samples))
    partners = nearest_index(first.samples, second.samples)
    soonest = np.argsort(np.abs(second.samples[partners] - first.samples))[: max(8, len(partners) // 2)]
    offsets = first.features[soonest, POSITION] - second.features[partners[soonest], POSITION]
    return float(np.linalg.norm(np.median(offsets, axis=0))) * POSITION_UNIT_UM


def _similarity(first: Events, second: Events, columns: slice) -> float:
    shapes = [own.features[:, columns].mean(axis=0) for own in (first, second)]
    return float(shapes[0] @ shapes[1] / max(np.linalg.norm(shapes[0]) * np.linalg.norm(shapes[1]), 1e-9))


def _are_one_cell(first: Events, second: Events) -> bool:
    gap_um = _gap_um(first, second)
    if gap_um > _SAME_PLACE_UM or abs(
        np.median(first.features[:, SIZE]) - np.median(second.features[:, SIZE])
    ) > np.log(2.5):
        return False
    # An onset that is a little off changes the fast band, but hardly the slow wave.
    same_wave = gap_um < _SAME_PLACE_UM / 2 and _similarity(first, second, SLOW_SHAPE) > _SAME_WAVE
    return same_wave or _similarity(first, second, SHAPE) > _SAME_SHAPE


def _merge(events: Events, members: list[np.ndarray]) -> list[np.ndarray]:
    merged: list[np.ndarray] = []
    for rows in sorted(members, key=len, reverse=True):
        while same := [
            index for index, other in enumerate(merged) if _are_one_cell(events.select(rows), events.select(other))
        ]:
            rows = np.union1d(rows, merged.pop(same[0]))
        merged.append(rows)
    return merged


def is_echo(samples: np.ndarray, of: np.ndarray, rate_hz: float) -> bool:
    """Whether most events are another unit's, seen from elsewhere."""
    return bool((np.abs(nearest_offsets(samples, of)) <= _ECHO_MS * rate_hz / 1000).mean() > 0.5)


def _without_echoes(events: Events, members: list[np.ndarray], rate_hz: float) -> list[np.ndarray]:
    kept: list[Events] = []
    chosen = []
    for rows in sorted(members, key=lambda rows: -events.probabilities[rows].sum()):
        own = events.select(rows)
        if not any(is_echo(own.samples, other.samples, rate_hz) and _gap_um(own, other) < _ECHO_UM for other in kept):
            kept.append(own)
            chosen.append(rows)
    return chosen


def learn_units(
    events: Events, layout: Layout, duration_s: float, rate_hz: float, params: CUSPParams
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The rows of each unit and of each rejected cluster, for events in order of time."""
    groups, members, rejected = layout.group_indices[events.channels], [], []
    for group in np.flatnonzero(np.bincount(groups) >= params.dbscan_min_samples):
        rows = np.flatnonzero(groups == group)
        _, labels = cluster(events.features[rows], params)
        own = [rows[labels == label] for label in range(labels.max() + 1)]
        own = _merge(events, own) if params.merge_clusters else own
        confident = [np.median(events.probabilities[rows]) >= params.min_unit_probability for rows in own]
        plausible = [params.min_rate_hz <= len(rows) / duration_s <= params.max_rate_hz for rows in own]
        cells = _without_echoes(
            events, [rows for rows, *tests in zip(own, confident, plausible) if all(tests)], rate_hz
        )
        members += cells
        rejected += [rows for rows in own if not any(rows is cell for cell in cells)]
    return sorted(members, key=lambda rows: np.bincount(events.channels[rows]).argmax()), rejected


def to_exemplars(
    events: Events, members: list[np.ndarray], rejected: list[np.ndarray], layout: Layout
) -> tuple[Exemplars, np.ndarray]:
    """With each unit's main channel."""
    groups = layout.group_indices[events.channels]
    units = np.full(len(groups), -2)
    for unit, rows in [*enumerate(members), *((-1, rows) for rows in rejected)]:
        units[rows] = unit
    known = units > -2
    main_channels = np.array([np.bincount(events.channels[rows]).argmax() for rows in members], np.int64)
    return Exemplars.of(events.features[known], units[known], groups[known], _LEAST_REACH), main_channels
