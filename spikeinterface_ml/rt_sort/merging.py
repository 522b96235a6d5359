"""Merging sequences of one neuron, and choosing their roots."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from .costs import difference
from .sequences import Sequence


def _larger_first(first: Sequence, second: Sequence) -> tuple[Sequence, Sequence]:
    return (first, second) if first.root_amplitude >= second.root_amplitude else (second, first)


def _share_enough_electrodes(first: Sequence, second: Sequence) -> bool:
    params = first.context.params
    min_shared = max(params.min_loose, params.min_loose_fraction * np.count_nonzero(first.loose | second.loose))
    shared = np.count_nonzero(first.loose & second.loose)
    shared_inner = np.count_nonzero(first.inner_loose & second.inner_loose)
    return bool(shared >= min_shared and shared_inner >= params.min_inner_loose)


def _roots_differ(first: Sequence, second: Sequence) -> bool:
    max_z = first.context.params.merge_max_root_z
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


def _merged(first: Sequence, second: Sequence) -> Sequence:
    first, second = _larger_first(first, second)
    second = second.rooted_at(first.root)
    # A channel that only one of them measured takes that one's values.
    first_counts = len(first.times) * (first.amplitudes > 0)
    second_counts = len(second.times) * (second.amplitudes > 0)
    share = second_counts / (first_counts + second_counts).clip(1)
    gap = second.amplitudes - first.amplitudes
    variances = (1 - share) * first.amplitude_spreads**2 + share * second.amplitude_spreads**2
    variances += share * (1 - share) * gap**2

    times = np.sort(np.r_[first.times, second.times])
    is_repeat = np.diff(times, prepend=-np.inf) <= first.context.samples(first.context.params.repeat_ms)
    return replace(
        first,
        roots=tuple(sorted({*first.roots, *second.roots})),
        tested=tuple(sorted({*first.tested, *second.tested})),
        times=times[~is_repeat],
        scores=first.scores + share * (second.scores - first.scores),
        intervals=first.intervals + share * (second.intervals - first.intervals),
        amplitudes=first.amplitudes + share * gap,
        amplitude_spreads=np.sqrt(variances),
    )


def _merge_cheapest_first(sequences: list[Sequence]) -> list[Sequence]:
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
            admit(_merged(living.pop(first), living.pop(second)))
    return list(living.values())


def _have_close_roots(first: Sequence, second: Sequence) -> bool:
    """All their earlier roots must be close too, or a chain of merges would run along the array."""
    return all(first.context.are_inner[one, other] for one in first.roots for other in second.roots)


def _moved_upstream(sequence: Sequence) -> Sequence:
    """Rooted at the earliest electrode that has a clear spike of nearly the root's size."""
    context = sequence.context
    is_large = sequence.amplitudes >= context.params.relocate_min_amplitude * sequence.root_amplitude
    is_early = sequence.intervals < -context.samples(context.params.relocate_lead_ms)
    choices = np.flatnonzero(is_large & is_early & (sequence.scores >= context.finder.stringent))
    if not len(choices):
        return sequence
    return sequence.rooted_at(int(choices[sequence.intervals[choices].argmin()]))


def merge_on_root(sequences: list[Sequence]) -> list[Sequence]:
    return [_moved_upstream(sequence) for sequence in _merge_cheapest_first(sequences)]


def merge_across_roots(sequences: list[Sequence], *, min_spikes: float) -> list[Sequence]:
    sequences = _merge_cheapest_first(sequences)
    sequences = [sequence for sequence in sequences if sequence.is_sound(min_spikes)]
    sequences = [sequence.rooted_at(int(sequence.scores.argmax())) for sequence in sequences]
    return sorted(sequences, key=lambda sequence: (sequence.root, -sequence.root_amplitude))
