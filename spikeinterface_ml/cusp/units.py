"""From clusters of events to one unit for each cell."""

import numpy as np

from ..core.spike_trains import nearest_index, nearest_offsets
from ..signal.geometry import Layout
from .embedding import cluster
from .events import POSITION, POSITION_UNIT_UM, SHAPE, SIZE, Events
from .exemplars import Exemplars
from .params import CUSPParams

_SAME_PLACE_UM, _SAME_SHAPE, _SAME_WAVE = 22.0, 0.75, 0.88
_ECHO_MS, _ECHO_UM = 5.0, 400.0
_LEAST_REACH, _ONSET_DOUBT_STEPS = 2.5, 25


def _gap_um(first: Events, second: Events) -> float:
    """How far apart two clusters were at the moments when they fired closest in time, which drift does not change."""
    first, second = sorted((first, second), key=lambda events: len(events.samples))
    partners = nearest_index(first.samples, second.samples)
    soonest = np.argsort(np.abs(second.samples[partners] - first.samples))[: max(8, len(partners) // 2)]
    offsets = first.features[soonest, POSITION] - second.features[partners[soonest], POSITION]
    return float(np.linalg.norm(np.median(offsets, axis=0))) * POSITION_UNIT_UM


def _similarity(first: np.ndarray, second: np.ndarray, reach: int = 0) -> float:
    """Of the mean rows, at the best lag."""
    first, second = first.mean(axis=0), second.mean(axis=0)
    best = np.correlate(np.pad(first, reach), second).max()
    return float(best / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-9))


def _are_one_cell(first: Events, second: Events) -> bool:
    gap_um = _gap_um(first, second)
    size_ratio = np.exp(abs(np.median(first.features[:, SIZE]) - np.median(second.features[:, SIZE])))
    if gap_um > _SAME_PLACE_UM or size_ratio > 2.5:
        return False
    # An onset that is a little off changes the fast band, but only moves the slow wave.
    slow_waves = first.waveforms[:, 1], second.waveforms[:, 1]
    same_wave = (
        gap_um < _SAME_PLACE_UM / 2 and size_ratio < 1.8 and _similarity(*slow_waves, _ONSET_DOUBT_STEPS) > _SAME_WAVE
    )
    return same_wave or _similarity(first.features[:, SHAPE], second.features[:, SHAPE]) > _SAME_SHAPE


def _completed(features: np.ndarray, members: list[np.ndarray]) -> list[np.ndarray]:
    """With the unclustered events that lie near a cluster. Which ones DBSCAN leaves out is largely chance."""
    labels, keys = np.full(len(features), -1), np.zeros(len(features), int)
    for label, rows in enumerate(members):
        labels[rows] = label
    for _ in range(3):
        known = labels >= 0
        labels[~known] = Exemplars.of(features[known], labels[known], keys[known], _LEAST_REACH).assign(
            features[~known], keys[~known]
        )
    return [np.flatnonzero(labels == label) for label in range(len(members))]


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


def _is_confident(probabilities: np.ndarray, params: CUSPParams) -> bool:
    """The upper quartile, since false events gather round true ones. A small cluster can be confident by chance."""
    allowed_doubt = (1 - params.min_unit_probability) * min(1, len(probabilities) / 25)
    return len(probabilities) >= params.min_events and 1 - np.quantile(probabilities, 0.75) <= allowed_doubt


def learn_units(
    events: Events, layout: Layout, duration_s: float, rate_hz: float, params: CUSPParams
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The rows of each unit and of each rejected cluster, for events in order of time."""
    groups, members, rejected = layout.group_indices[events.channels], [], []
    for group in np.flatnonzero(np.bincount(groups) >= params.min_events):
        rows = np.flatnonzero(groups == group)
        _, labels = cluster(events.features[rows], params)
        own = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        own = [rows[within] for within in _completed(events.features[rows], own)]
        own = _merge(events, own) if params.merge_clusters else own
        confident = [_is_confident(events.probabilities[rows], params) for rows in own]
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
