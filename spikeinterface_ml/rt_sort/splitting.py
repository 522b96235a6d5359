"""Splitting a root's detections into preliminary sequences, by interval and then by amplitude."""

from typing import NamedTuple

import diptest
import numpy as np

from .context import Context
from .detections import Detections
from .mixtures import best_mixture
from .params import RTSortParams

_AMPLITUDE_BINS = 60
_MAX_DIP_TEST_VALUES = 70_000  # its table of critical values ends at 72,000
_ROOT_SLOT = 0  # slots are positions among a root's outer electrodes


class Branch(NamedTuple):
    root: int
    rows: np.ndarray  # of the detections
    tested: tuple[int, ...]  # the channels that it was tested on


class _Growing(NamedTuple):
    """A branch that is not finished."""

    rows: np.ndarray
    untested_slots: list[int]
    tested_slots: list[int]
    failed_um: frozenset[float]  # the distances from the root that gave no split since the last one


def _split_on_electrode(detections: Detections, rows: np.ndarray, slot: int, context: Context) -> list[np.ndarray]:
    """The large enough groups among the detections that this electrode shares, by their interval on it."""
    params = context.params
    min_spikes = max(params.min_spikes, params.min_split_fraction * len(rows))
    rows = rows[detections.scores[rows, slot] >= context.finder.stringent]
    if len(rows) <= min_spikes:
        return []
    labels = best_mixture(detections.intervals[rows, slot], fewest=1, most=params.max_components)
    return [rows[labels == label] for label in np.flatnonzero(np.bincount(labels) >= min_spikes)]


def _grow(detections: Detections, root: int, rows: np.ndarray, slots: list[int], context: Context) -> list[Branch]:
    """The finished branches of one tree."""
    params = context.params
    finder = context.finder
    channels = finder.outer[root].tolist()
    slot_of = {channel: slot for slot, channel in enumerate(channels)}

    def slots_around(slot: int) -> list[int]:
        inner = finder.outer[channels[slot]][finder.is_inner[channels[slot]]]
        return [slot_of[channel] for channel in inner.tolist() if channel in slot_of]

    finished = []
    growing = [_Growing(rows, untested_slots=slots, tested_slots=[], failed_um=frozenset())]
    while growing:
        branch = growing.pop()
        if (
            not branch.untested_slots
            or len(branch.failed_um) >= params.patience
            or len(branch.rows) <= params.min_spikes
        ):
            finished.append(Branch(root, branch.rows, tested=tuple(channels[slot] for slot in branch.tested_slots)))
            continue
        slot, *untested = branch.untested_slots
        tested = [*branch.tested_slots, slot]
        children = _split_on_electrode(detections, branch.rows, slot, context)
        if not children:
            distance_um = round(float(finder.outer_um[root, slot]), 1)
            growing.append(_Growing(branch.rows, untested, tested, failed_um=branch.failed_um | {distance_um}))
        for child in children:
            further = []
            if len(child) >= params.extend_fraction * len(branch.rows):  # it may follow an axon
                known = {_ROOT_SLOT, *untested, *tested}
                further = [other for other in slots_around(slot) if other not in known]
            growing.append(_Growing(child, untested + further, tested, failed_um=frozenset()))
    return finished


def split_by_interval(detections: Detections, root: int, context: Context) -> list[Branch]:
    """Of one electrode's detections. What one tree leaves over starts another, from the next inner electrode."""
    branches: list[Branch] = []
    rows = np.flatnonzero(detections.is_root)
    inner_slots = np.flatnonzero(context.finder.is_inner[root])[1:].tolist()
    for start in range(len(inner_slots)):
        if len(rows) < context.params.min_spikes:
            break
        tree = _grow(detections, root, rows, inner_slots[start:], context)
        rows = np.setdiff1d(rows, np.concatenate([branch.rows for branch in tree]))
        branches += tree
    return branches


def _amplitude_labels(amplitudes: np.ndarray, params: RTSortParams) -> np.ndarray:
    one_group = np.zeros(len(amplitudes), int)
    if len(amplitudes) < 2 * params.min_spikes or np.ptp(amplitudes) == 0:
        return one_group
    _, p_value = diptest.diptest(amplitudes[:_MAX_DIP_TEST_VALUES])
    if p_value >= params.dip_p:
        return one_group
    bins = np.round((amplitudes - amplitudes.min()) / np.ptp(amplitudes) * _AMPLITUDE_BINS)
    return best_mixture(bins, fewest=2, most=params.max_components)


def split_by_amplitude(detections: Detections, branches: list[Branch], params: RTSortParams) -> list[Branch]:
    parts = []
    for branch in branches:
        labels = _amplitude_labels(detections.amplitudes[branch.rows, _ROOT_SLOT].astype(float), params)
        large = np.flatnonzero(np.bincount(labels) >= params.min_spikes)
        parts += [branch._replace(rows=branch.rows[labels == label]) for label in large]
    return parts
