"""Merging sequences of one neuron, and choosing their roots."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .assignment import differences
from .sequences import Context, Sequence


def _larger_first(first: Sequence, second: Sequence) -> tuple[Sequence, Sequence]:
    return (first, second) if first.amplitudes[first.root] >= second.amplitudes[second.root] else (second, first)


def _cost(first: Sequence, second: Sequence) -> float:
    (first, second), params = _larger_first(first, second), first.context.params
    least = max(params.min_loose, params.min_loose_fraction * (first.loose | second.loose).sum())
    if (first.inner_loose & second.inner_loose).sum() < params.min_inner_loose or (
        first.loose & second.loose
    ).sum() < least:
        return np.inf
    gaps, roots = first.amplitudes - second.amplitudes, [first.root, second.root]
    spreads = np.minimum(first.amplitude_spreads[roots], second.amplitude_spreads[roots])
    if params.merge_max_root_z is not None and (np.abs(gaps[roots]) > params.merge_max_root_z * spreads).any():
        return np.inf
    weights = (first.scores + second.scores) * (first.footprint | second.footprint)
    lags = first.intervals - second.intervals + second.intervals[first.root]
    both = differences(
        weights, lags, 2 * gaps / (first.amplitudes + second.amplitudes).clip(1e-6), first.root, first.context
    )
    return float(both.sum()) if (both <= 1).all() else np.inf


def _merged(first: Sequence, second: Sequence) -> Sequence:
    first, second = _larger_first(first, second)
    second, context = second.rooted_at(first.root), first.context
    # A channel that only one of them measured takes that one's values.
    weights = np.array([len(own.times) * (own.amplitudes > 0) for own in (first, second)])
    share = weights[1] / weights.sum(axis=0).clip(1)
    gap = second.amplitudes - first.amplitudes
    variances = (
        (1 - share) * first.amplitude_spreads**2 + share * second.amplitude_spreads**2 + share * (1 - share) * gap**2
    )
    times = np.sort(np.r_[first.times, second.times])
    return replace(
        first,
        roots=tuple(sorted({*first.roots, *second.roots})),
        tested=tuple(sorted({*first.tested, *second.tested})),
        times=times[np.diff(times, prepend=-np.inf) > context.samples(context.params.repeat_ms)],
        scores=first.scores + share * (second.scores - first.scores),
        intervals=first.intervals + share * (second.intervals - first.intervals),
        amplitudes=first.amplitudes + share * gap,
        amplitude_spreads=np.sqrt(variances),
    )


def _merge_round(sequences: list[Sequence], may_meet: Callable[[Sequence, Sequence], bool]) -> list[Sequence]:
    living: dict[int, Sequence] = {}
    queue: list[tuple[float, int, int]] = []
    names = itertools.count()

    def admit(sequence: Sequence) -> None:
        name = next(names)
        for other_name, other in living.items():
            if may_meet(sequence, other) and (cost := _cost(other, sequence)) < np.inf:
                heapq.heappush(queue, (cost, other_name, name))
        living[name] = sequence

    for sequence in sequences:
        admit(sequence)
    while queue:
        _, first, second = heapq.heappop(queue)
        if first in living and second in living:
            admit(_merged(living.pop(first), living.pop(second)))
    return list(living.values())


def _moved_upstream(sequence: Sequence) -> Sequence:
    context, params = sequence.context, sequence.context.params
    strong = sequence.amplitudes >= params.relocate_min_amplitude * sequence.amplitudes[sequence.root]
    early = sequence.intervals < -context.samples(params.relocate_lead_ms)
    choices = np.flatnonzero(strong & early & (sequence.scores >= context.finder.stringent))
    return sequence.rooted_at(int(choices[sequence.intervals[choices].argmin()])) if len(choices) else sequence


def merge(sequences: list[Sequence], least_spikes: float, context: Context) -> list[Sequence]:
    sequences = [_moved_upstream(sequence) for sequence in _merge_round(sequences, lambda a, b: a.root == b.root)]
    # All their earlier roots must be close too, or a chain of merges would run along the array.
    sequences = _merge_round(
        sequences, lambda a, b: context.inner[a.root, b.root] and bool(context.inner[np.ix_(a.roots, b.roots)].all())
    )
    final = [own.rooted_at(int(own.scores.argmax())) for own in sequences if own.is_sound(least_spikes)]
    return sorted(final, key=lambda sequence: (sequence.root, -sequence.amplitudes[sequence.root]))
