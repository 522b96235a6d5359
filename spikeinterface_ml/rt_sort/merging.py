"""Merging sequences of one neuron, and choosing their roots."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from .costs import difference
from .detections import Detections
from .sequences import Sequence, measure_sequence
from .splitting import Branch


def _larger_first(first: Sequence, second: Sequence) -> tuple[Sequence, Sequence]:
    return (first, second) if first.root_amplitude >= second.root_amplitude else (second, first)


def _share_enough_electrodes(first: Sequence, second: Sequence) -> bool:
    params = first.context.params
    min_shared = max(params.min_loose, params.min_loose_fraction * np.count_nonzero(first.loose | second.loose))
    shared = np.count_nonzero(first.loose & second.loose)
    shared_inner = np.count_nonzero(first.inner_loose & second.inner_loose)
    return bool(shared >= min_shared and shared_inner >= params.min_inner_loose)


def _roots_differ(first: Sequence, second: Sequence) -> bool:
    max_z = first.context.device_limits.merge_max_root_z
    if max_z is None:
        return False
    for root in (first.root, second.root):
        spread = min(first.amplitude_spreads[root], second.amplitude_spreads[root])
        if abs(first.amplitudes[root] - second.amplitudes[root]) > max_z * spread:
            return True
    return False


def _cost(first: Sequence, second: Sequence) -> float:
    """Infinite for sequences that must not merge."""
    first, second = _larger_first(first, second)
    if _roots_differ(first, second) or not _share_enough_electrodes(first, second):
        return np.inf
    near = np.flatnonzero(first.footprint | second.footprint)
    sums = first.amplitudes[near] + second.amplitudes[near]
    return difference(
        weights=first.scores[near] + second.scores[near],
        interval_gaps=first.intervals[near] - second.intervals[near] + second.intervals[first.root],
        amplitude_gaps=2 * (first.amplitudes[near] - second.amplitudes[near]) / np.maximum(sums, 1e-6),
        reference=np.searchsorted(near, first.root),
        limits=first.context.limits,
    )


def _merged(detections: Detections, first: Sequence, second: Sequence) -> Sequence:
    """Measured anew from the spikes of both, on the larger one's root."""
    first, second = _larger_first(first, second)
    tested = tuple(sorted({*first.tested, *second.tested}))
    merged = measure_sequence(detections, Branch(first.root, np.r_[first.rows, second.rows], tested), first.context)
    return replace(merged, roots=tuple(sorted({*first.roots, *second.roots})))


def _merge_cheapest_first(detections: Detections, sequences: list[Sequence]) -> list[Sequence]:
    living: dict[int, Sequence] = {}
    queue: list[tuple[float, int, int]] = []  # the cost and the keys of each pair
    roots = np.empty(2 * len(sequences), int)  # by key
    keys = itertools.count()

    def admit(sequence: Sequence) -> None:
        key = next(keys)
        for other_key in np.flatnonzero(sequence.context.are_inner[sequence.root, roots[:key]]).tolist():
            other = living.get(other_key)
            cost = _cost(other, sequence) if other is not None and _have_close_roots(sequence, other) else np.inf
            if cost < np.inf:
                heapq.heappush(queue, (cost, other_key, key))
        roots[key] = sequence.root
        living[key] = sequence

    for sequence in sequences:
        admit(sequence)
    while queue:
        _, first, second = heapq.heappop(queue)
        if first in living and second in living:
            admit(_merged(detections, living.pop(first), living.pop(second)))
    return list(living.values())


def _have_close_roots(first: Sequence, second: Sequence) -> bool:
    """All their earlier roots must be close too, or a chain of merges would run along the array."""
    return all(first.context.are_inner[one, other] for one in first.roots for other in second.roots)


def _moved_upstream(sequence: Sequence) -> Sequence:
    """Rooted at the earliest electrode that has a clear spike of nearly the root's size."""
    context = sequence.context
    is_large = sequence.amplitudes >= context.params.relocate_min_amplitude * sequence.root_amplitude
    is_early = sequence.intervals < -context.samples(context.device_limits.relocate_lead_ms)
    choices = np.flatnonzero(is_large & is_early & (sequence.scores >= context.finder.stringent))
    if not len(choices):
        return sequence
    return sequence.rooted_at(int(choices[sequence.intervals[choices].argmin()]))


def merge_on_roots(detections: Detections, sequences: list[Sequence]) -> list[Sequence]:
    """For sequences in order of their roots."""
    merged = []
    for _, on_one_root in itertools.groupby(sequences, key=lambda sequence: sequence.root):
        merged += _merge_cheapest_first(detections, list(on_one_root))
    return merged


def move_roots_upstream(sequences: list[Sequence]) -> list[Sequence]:
    return [_moved_upstream(sequence) for sequence in sequences]


def merge_across_roots(detections: Detections, sequences: list[Sequence], *, min_spikes: float) -> list[Sequence]:
    sequences = _merge_cheapest_first(detections, sequences)
    sequences = [sequence for sequence in sequences if sequence.is_sound(min_spikes)]
    sequences = [sequence.rooted_at(int(sequence.scores.argmax())) for sequence in sequences]
    return sorted(sequences, key=lambda sequence: (sequence.root, -sequence.root_amplitude))
