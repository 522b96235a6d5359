"""The paper's assignment of detections to sequences."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from ..core.spike_trains import pairs_within
from ..core.storage import Arrays, expect, nest, unnest
from .context import Context
from .detections import Detections
from .sequences import Sequence, measure_sequence
from .splitting import Branch

_AGREEMENT_WEIGHT = 0.5  # in the cost, of the share of a detection's loose electrodes that the sequence has too
_PAIRS_AT_A_TIME = 20_000


@dataclass(frozen=True)
class Profiles:
    """Sequences as arrays over their roots' outer electrodes, sorted by root."""

    roots: np.ndarray
    weights: np.ndarray  # the scores inside the footprint
    intervals: np.ndarray
    amplitudes: np.ndarray
    loose: np.ndarray
    inner_loose: np.ndarray
    root_spreads: np.ndarray

    @staticmethod
    def of(sequences: list[Sequence], context: Context) -> "Profiles":
        roots = np.array([sequence.root for sequence in sequences], np.int64)
        outer = context.finder.outer[roots]

        def on_outer(by_channel: list[np.ndarray], dtype: type) -> np.ndarray:
            rows = [np.append(values, 0)[channels] for values, channels in zip(by_channel, outer)]
            return np.array(rows, dtype).reshape(outer.shape)

        return Profiles(
            roots=roots,
            weights=on_outer([sequence.scores * sequence.footprint for sequence in sequences], np.float32),
            intervals=on_outer([sequence.intervals for sequence in sequences], np.float32),
            amplitudes=on_outer([sequence.amplitudes for sequence in sequences], np.float32),
            loose=on_outer([sequence.loose for sequence in sequences], bool),
            inner_loose=on_outer([sequence.inner_loose for sequence in sequences], bool),
            root_spreads=np.array([sequence.amplitude_spreads[sequence.root] for sequence in sequences], np.float32),
        )

    def to_arrays(self) -> Arrays:
        return nest("profiles", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, context: Context) -> "Profiles":
        profiles = Profiles(**unnest("profiles", arrays))
        channels, width = context.finder.outer.shape
        expect(profiles.roots, np.int64, (units,), within=(0, channels - 1))
        expect(profiles.root_spreads, np.float32, (units,))
        for values in (profiles.weights, profiles.intervals, profiles.amplitudes):
            expect(values, np.float32, (units, width))
        for values in (profiles.loose, profiles.inner_loose):
            expect(values, bool, (units, width))
        return profiles


class Differences(NamedTuple):
    """Weighted means over the electrodes, each in units of its limit."""

    interval: np.ndarray
    amplitude: np.ndarray

    @property
    def are_within_limits(self) -> np.ndarray:
        return (self.interval <= 1) & (self.amplitude <= 1)

    @property
    def total(self) -> np.ndarray:
        return self.interval + self.amplitude


class Matches(NamedTuple):
    """Pairs of a detection and a sequence that pass the tests."""

    detections: np.ndarray
    sequences: np.ndarray
    costs: np.ndarray


def weighted_differences(
    *, weights: np.ndarray, interval_gaps: np.ndarray, amplitude_gaps: np.ndarray, reference: int, context: Context
) -> Differences:
    """Along the last axis. Intervals count from the electrode `reference`, so that one has no say in theirs."""
    params = context.params

    def mean_in_limits(gaps: np.ndarray, limit: float, weights: np.ndarray) -> np.ndarray:
        clipped = (np.abs(gaps) / limit).clip(max=params.clip_factor)
        return (weights * clipped).sum(-1) / weights.sum(-1).clip(1e-9)

    is_other = np.arange(weights.shape[-1]) != reference
    return Differences(
        interval=mean_in_limits(interval_gaps, context.samples(params.max_interval_diff_ms), weights * is_other),
        amplitude=mean_in_limits(amplitude_gaps, params.max_amplitude_diff, weights),
    )


def _costs(detections: Detections, sequences: np.ndarray, profiles: Profiles, context: Context) -> np.ndarray:
    """Of each detection as a spike of the sequence at the same index; infinite if it fails a test."""
    params = context.params
    expected = profiles.amplitudes[sequences]
    gaps = detections.amplitudes.astype(np.float32) - expected
    differences = weighted_differences(
        weights=profiles.weights[sequences],
        interval_gaps=detections.intervals - profiles.intervals[sequences],
        amplitude_gaps=gaps / expected.clip(1e-6),
        reference=0,
        context=context,
    )
    is_reached = detections.scores >= context.finder.loose
    is_loose = profiles.loose[sequences]
    agreeing = (is_reached & is_loose).sum(axis=1)

    root_fits = np.abs(gaps[:, 0]) <= params.max_root_z * profiles.root_spreads[sequences]
    enough_inner = (is_reached & profiles.inner_loose[sequences]).sum(axis=1) >= params.min_inner_loose
    enough_loose = agreeing >= np.maximum(params.min_loose, params.min_loose_fraction * is_loose.sum(axis=1))
    passes = differences.are_within_limits & root_fits & enough_inner & enough_loose
    costs = differences.total - _AGREEMENT_WEIGHT * agreeing / is_reached.sum(axis=1).clip(1)
    return np.where(passes, costs, np.inf)


def find_matches(detections: Detections, profiles: Profiles, context: Context) -> Matches:
    rows, sequences = pairs_within(detections.channels, profiles.roots, reach=0)
    batches = np.array_split(np.arange(len(rows)), 1 + len(rows) // _PAIRS_AT_A_TIME)
    costs = np.concatenate(
        [_costs(detections.select(rows[batch]), sequences[batch], profiles, context) for batch in batches]
    )
    passes = np.isfinite(costs)
    return Matches(detections=rows[passes], sequences=sequences[passes], costs=costs[passes])


def without_repeats(
    times: np.ndarray, roots: np.ndarray, costs: np.ndarray, *, are_rivals: np.ndarray, reach: float
) -> np.ndarray:
    """Which matches no standing, cheaper rival removes. This looks only twice `reach` ahead, so it can stream."""
    losers, winners = pairs_within(times, times, reach)
    is_cheaper = (costs[winners] < costs[losers]) | ((costs[winners] == costs[losers]) & (winners < losers))
    is_contest = are_rivals[roots[losers], roots[winners]] & is_cheaper
    losers = losers[is_contest]
    winners = winners[is_contest]

    matches = np.arange(len(times))
    winner_is_unbeaten = ~np.isin(winners, losers)
    is_surely_removed = np.isin(matches, losers[winner_is_unbeaten])
    return ~np.isin(matches, losers[~is_surely_removed[winners]])


def reassign(detections: Detections, sequences: list[Sequence], context: Context) -> list[Sequence]:
    """Give each of one root's sequences the detections there that fit it best."""
    matches = find_matches(detections, Profiles.of(sequences, context), context)
    is_kept = without_repeats(
        detections.times[matches.detections],
        np.zeros(len(matches.costs), int),
        matches.costs,
        are_rivals=np.ones((1, 1), bool),
        reach=context.samples(context.params.repeat_ms),
    )
    reassigned = []
    for index, sequence in enumerate(sequences):
        rows = matches.detections[is_kept & (matches.sequences == index)]
        if len(rows):
            reassigned.append(measure_sequence(detections, Branch(sequence.root, rows, sequence.tested), context))
    return reassigned
