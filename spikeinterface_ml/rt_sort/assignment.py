"""The paper's assignment of detections to sequences."""

from dataclasses import dataclass

import numpy as np

from ..core.spike_trains import pairs_within
from ..core.storage import expect
from .detections import Detections
from .sequences import Context, Sequence, profile
from .splitting import Branch

_BATCH = 20_000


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

        def table(values: list[np.ndarray], dtype: type) -> np.ndarray:
            return np.array([np.append(own, 0)[channels] for own, channels in zip(values, outer)], dtype).reshape(
                outer.shape
            )

        return Profiles(
            roots=roots,
            weights=table([own.scores * own.footprint for own in sequences], np.float32),
            intervals=table([own.intervals for own in sequences], np.float32),
            amplitudes=table([own.amplitudes for own in sequences], np.float32),
            loose=table([own.loose for own in sequences], bool),
            inner_loose=table([own.inner_loose for own in sequences], bool),
            root_spreads=np.array([own.amplitude_spreads[own.root] for own in sequences], np.float32),
        )

    def check(self, units: int, outer: np.ndarray) -> None:
        expect(self.roots, np.int64, (units,), (0, len(outer) - 1))
        expect(self.root_spreads, np.float32, (units,))
        for values in (self.weights, self.intervals, self.amplitudes):
            expect(values, np.float32, (units, outer.shape[1]))
        for values in (self.loose, self.inner_loose):
            expect(values, bool, (units, outer.shape[1]))


def differences(
    weights: np.ndarray, interval_gaps: np.ndarray, amplitude_gaps: np.ndarray, reference: int, context: Context
) -> np.ndarray:
    """The weighted interval and amplitude differences along the last axis, each over its limit."""
    params, others = context.params, weights * (np.arange(weights.shape[-1]) != reference)
    gaps = (
        np.abs(interval_gaps) / context.samples(params.max_interval_diff_ms),
        np.abs(amplitude_gaps) / params.max_amplitude_diff,
    )
    return np.array(
        [
            (own * gap.clip(max=params.clip_factor)).sum(-1) / own.sum(-1).clip(1e-9)
            for own, gap in zip((others, weights), gaps)
        ]
    )


def _costs(found: Detections, own: np.ndarray, profiles: Profiles, context: Context) -> np.ndarray:
    params, expected = context.params, profiles.amplitudes[own]
    gaps = found.amplitudes.astype(np.float32) - expected
    both = differences(
        profiles.weights[own], found.intervals - profiles.intervals[own], gaps / expected.clip(1e-6), 0, context
    )
    reached, loose = found.scores >= context.finder.loose, profiles.loose[own]
    agreeing = (reached & loose).sum(axis=1)
    fits = (both <= 1).all(axis=0) & (np.abs(gaps[:, 0]) <= params.max_root_z * profiles.root_spreads[own])
    fits &= (reached & profiles.inner_loose[own]).sum(axis=1) >= params.min_inner_loose
    fits &= agreeing >= np.maximum(params.min_loose, params.min_loose_fraction * loose.sum(axis=1))
    return np.where(fits, both.sum(axis=0) - 0.5 * agreeing / reached.sum(axis=1).clip(1), np.inf)


def candidates(
    detections: Detections, profiles: Profiles, context: Context
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The detection, the sequence and the cost of every pair that passes the tests."""
    rows, sequences = pairs_within(detections.channels, profiles.roots, 0)
    batches = np.array_split(np.arange(len(rows)), 1 + len(rows) // _BATCH)
    costs = np.concatenate(
        [_costs(detections.select(rows[part]), sequences[part], profiles, context) for part in batches]
    )
    fits = np.isfinite(costs)
    return rows[fits], sequences[fits], costs[fits]


def without_repeats(
    times: np.ndarray, roots: np.ndarray, costs: np.ndarray, rivals: np.ndarray, reach: float
) -> np.ndarray:
    """Which candidates no unbeaten, cheaper rival removes. This looks only twice `reach` ahead, so it can stream."""
    own, other = pairs_within(times, times, reach)
    beats = rivals[roots[own], roots[other]] & (
        (costs[other] < costs[own]) | ((costs[other] == costs[own]) & (other < own))
    )
    own, other = own[beats], other[beats]
    everyone = np.arange(len(times))
    beaten_twice = np.isin(everyone, own[~np.isin(other, own)])
    return ~np.isin(everyone, own[~beaten_twice[other]])


def reassign(detections: Detections, sequences: list[Sequence], context: Context) -> list[Sequence]:
    """Give each sequence the detections that fit it best. Only sequences with the same root compete."""
    sequences = sorted(sequences, key=lambda sequence: sequence.root)
    rows, owners, costs = candidates(detections, Profiles.of(sequences, context), context)
    same_root, reach = np.eye(len(context.layout), dtype=bool), context.samples(context.params.repeat_ms)
    keep = without_repeats(detections.times[rows], detections.channels[rows], costs, same_root, reach)
    branches = [Branch(own.root, rows[keep & (owners == index)], own.tested) for index, own in enumerate(sequences)]
    return [profile(detections, branch, context) for branch in branches if len(branch.rows)]
