"""The paper's way from candidates to units."""

import numpy as np

from ...signal.geometry import Layout
from ..embedding import cluster_events, rows_by_label
from ..exemplars import NO_UNIT, Exemplars
from ..params import CUSPParams
from ..units import could_be_unit, is_duplicate
from .blocks import BLOCK_CHANNELS, block_channels
from .candidates import Candidates

_NO_SIGNAL_CANDIDATES = 10  # the smallest ones stand for the authors' near-zero vectors
# Ours: under a high threshold there may be no background, and a likely cluster is not taken for it.
_LIKELY_HEIGHT = 0.5
_UNLIMITED_REACH = 1e30


def _nearest_to_no_signal(clusters: list[np.ndarray], *, features: np.ndarray, points: np.ndarray) -> int:
    smallest = np.argsort(np.linalg.norm(features, axis=1))[:_NO_SIGNAL_CANDIDATES]
    no_signal = points[smallest].mean(axis=0)
    return int(np.argmin([np.linalg.norm(points[rows] - no_signal, axis=1).mean() for rows in clusters]))


def _clusters_of_block(found: Candidates, *, duration_s: float, params: CUSPParams) -> list[np.ndarray]:
    """Without the background, and those that are too small or fire at an implausible rate."""
    if len(found.samples) < params.dbscan_min_samples:
        return []
    points, labels = cluster_events(found.features, params)
    clusters = rows_by_label(labels)
    if not clusters:
        return []
    background = _nearest_to_no_signal(clusters, features=found.features, points=points)
    if np.median(found.heights[clusters[background]]) < _LIKELY_HEIGHT:
        del clusters[background]
    return [rows for rows in clusters if could_be_unit(rows, duration_s, params)]


def _are_likely(found: Candidates, params: CUSPParams) -> np.ndarray:
    return found.heights > (np.inf if params.recluster_above is None else params.recluster_above)


def _clusters_of_rejected(
    found: Candidates, clusters: list[np.ndarray], *, duration_s: float, params: CUSPParams
) -> list[np.ndarray]:
    """Ours: near the soma, complex spikes cluster with the simple ones, and only the network tells them apart."""
    is_rejected = np.ones(len(found.samples), bool)
    for rows in clusters:
        is_rejected[rows] = False
    rows = np.flatnonzero(is_rejected & _are_likely(found, params))
    if len(rows) < params.min_events:
        return []
    _, labels = cluster_events(found.features[rows], params)
    return [rows[within] for within in rows_by_label(labels) if could_be_unit(within, duration_s, params)]


def exemplar_keys(found: Candidates, layout: Layout, params: CUSPParams) -> np.ndarray:
    """Candidates are compared within their block, the likely ones apart from the others."""
    return found.anchors + len(layout) * _are_likely(found, params)


def _without_duplicates(found: Candidates, clusters: list[np.ndarray], rate_hz: float) -> list[np.ndarray]:
    """Overlapping blocks see the same cell. The cluster with most events stays."""

    def repeats(rows: np.ndarray, other: np.ndarray) -> bool:
        blocks_overlap = 0 < abs(found.anchors[other[0]] - found.anchors[rows[0]]) < BLOCK_CHANNELS
        return blocks_overlap and is_duplicate(found.samples[rows], of=found.samples[other], rate_hz=rate_hz)

    kept: list[np.ndarray] = []
    for rows in sorted(clusters, key=len, reverse=True):
        if not any(repeats(rows, other) for other in kept):
            kept.append(rows)
    return kept


def learn_paper_units(
    found: Candidates, layout: Layout, *, duration_s: float, rate_hz: float, params: CUSPParams
) -> tuple[Exemplars, np.ndarray]:
    """With each unit's main channel."""
    clusters = []
    for anchor in np.unique(found.anchors):
        rows = np.flatnonzero(found.anchors == anchor)
        in_block = found.select(rows)
        of_block = _clusters_of_block(in_block, duration_s=duration_s, params=params)
        of_block += _clusters_of_rejected(in_block, of_block, duration_s=duration_s, params=params)
        clusters += [rows[within] for within in of_block]
    clusters = _without_duplicates(found, clusters, rate_hz)

    keys = exemplar_keys(found, layout, params)
    while True:  # clusters come from the embedding, and can lose all their events in the vote that sorting takes
        units = np.full(len(found.samples), NO_UNIT)
        for unit, rows in enumerate(clusters):
            units[rows] = unit
        exemplars = Exemplars.of(found.features, units, keys=keys, min_reach=_UNLIMITED_REACH)
        winners = np.unique(exemplars.assign(found.features[units != NO_UNIT], keys=keys[units != NO_UNIT]))
        with_events = [rows for unit, rows in enumerate(clusters) if unit in winners]
        if len(with_events) == len(clusters):
            break
        clusters = with_events

    main_channels = np.zeros(len(clusters), np.int64)
    for unit, rows in enumerate(clusters):
        (channels,) = block_channels(layout.group_indices, found.anchors[rows[:1]])
        main_channels[unit] = channels[found.energies[rows].sum(axis=0).argmax()]
    return exemplars, main_channels
