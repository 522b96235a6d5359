"""Splitting a root's detections into preliminary sequences, by interval and then by amplitude."""

from collections.abc import Iterator
from typing import NamedTuple

import diptest
import numpy as np

from .detections import Detections, Finder
from .mixtures import best_mixture
from .params import RTSortParams

_AMPLITUDE_BINS = 60


class Branch(NamedTuple):
    root: int
    rows: np.ndarray  # of the detections
    tested: tuple[int, ...]  # the channels that it was tested on


def _children(
    detections: Detections, rows: np.ndarray, slot: int, finder: Finder, params: RTSortParams
) -> list[np.ndarray]:
    least = max(params.min_spikes, params.min_split_fraction * len(rows))
    rows = rows[detections.scores[rows, slot] >= finder.stringent]
    if len(rows) <= least:
        return []
    labels = best_mixture(detections.intervals[rows, slot], 1, params.max_components)
    return [rows[labels == label] for label in np.flatnonzero(np.bincount(labels) >= least)]


def _grow(
    detections: Detections, root: int, rows: np.ndarray, slots: list[int], finder: Finder, params: RTSortParams
) -> Iterator[Branch]:
    """The finished branches of one tree. Slots are positions among the root's outer electrodes."""
    outer = finder.outer[root].tolist()
    slot_of = {channel: slot for slot, channel in enumerate(outer)}
    growing: list[tuple[np.ndarray, list[int], list[int], frozenset[float]]] = [(rows, slots, [], frozenset())]
    while growing:
        rows, untested, tested, failed_um = growing.pop()
        if not untested or len(failed_um) >= params.patience or len(rows) <= params.min_spikes:
            yield Branch(root, rows, tuple(outer[slot] for slot in tested))
            continue
        slot, untested, tested = untested[0], untested[1:], [*tested, untested[0]]
        children = _children(detections, rows, slot, finder, params)
        if not children:
            growing.append((rows, untested, tested, failed_um | {round(float(finder.outer_um[root, slot]), 1)}))
        for child in children:
            onward = (
                finder.outer[outer[slot]][finder.is_inner[outer[slot]]].tolist()
                if len(child) >= params.extend_fraction * len(rows)
                else []
            )
            known = {0, *untested, *tested}
            extension = [slot_of[channel] for channel in onward if slot_of.get(channel, 0) not in known]
            growing.append((child, untested + extension, tested, frozenset()))


def split_by_interval(detections: Detections, least: float, finder: Finder, params: RTSortParams) -> list[Branch]:
    branches: list[Branch] = []
    roots = np.flatnonzero(detections.is_root)
    for root in np.flatnonzero(np.bincount(detections.channels[roots]) >= least).tolist():
        pool, inner = roots[detections.channels[roots] == root], np.flatnonzero(finder.is_inner[root])[1:].tolist()
        for start in range(len(inner)):
            if len(pool) < params.min_spikes:
                break
            grown = list(_grow(detections, root, pool, inner[start:], finder, params))
            pool = np.setdiff1d(pool, np.concatenate([branch.rows for branch in grown]))
            branches += grown
    return branches


def split_by_amplitude(detections: Detections, branches: list[Branch], params: RTSortParams) -> list[Branch]:
    parts = []
    for branch in branches:
        sizes = detections.amplitudes[branch.rows, 0].astype(float)
        labels = np.zeros(len(sizes), int)
        # The dip test's table of critical values ends at 72,000.
        if (
            len(sizes) >= 2 * params.min_spikes
            and np.ptp(sizes) > 0
            and diptest.diptest(sizes[:70_000])[1] < params.dip_p
        ):
            labels = best_mixture(
                np.round((sizes - sizes.min()) / np.ptp(sizes) * _AMPLITUDE_BINS), 2, params.max_components
            )
        large = np.flatnonzero(np.bincount(labels) >= params.min_spikes)
        parts += [branch._replace(rows=branch.rows[labels == label]) for label in large]
    return parts
