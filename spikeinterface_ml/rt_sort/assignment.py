"""The paper's assignment of detections to sequences."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numba import njit

from ..core.kernels import entry_kernel_using
from ..core.spike_trains import pairs_within
from ..core.storage import Arrays, expect, nest, unnest
from .context import Context
from .costs import Limits, Profile, cost_of
from .detections import Detections
from .sequences import Sequence


class Profiles(NamedTuple):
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
        return nest("profiles", self._asdict())

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, context: Context) -> "Profiles":
        profiles = Profiles(**unnest("profiles", arrays))
        channels, outer_count = context.finder.outer.shape
        width = int(np.clip(profiles.weights.shape[-1], 1, outer_count))  # a profile may cover just the nearest
        expect(profiles.roots, np.int64, (units,), within=(0, channels - 1))
        expect(profiles.root_spreads, np.float32, (units,))
        for values in (profiles.weights, profiles.intervals, profiles.amplitudes):
            expect(values, np.float32, (units, width))
        for values in (profiles.loose, profiles.inner_loose):
            expect(values, bool, (units, width))
        return Profiles(*map(np.array, profiles))  # stored arrays are read-only, for which numba would compile anew


class Matches(NamedTuple):
    """Pairs of a detection and a sequence that pass the tests."""

    detections: np.ndarray
    sequences: np.ndarray
    costs: np.ndarray


@entry_kernel_using("rt_sort/costs.py", allocates=True)
def _costs(
    detections: Detections, rows: np.ndarray, profiles: Profiles, sequences: np.ndarray, limits: Limits
) -> np.ndarray:
    """Of each of those detections as a spike of the sequence at the same index."""
    costs = np.empty(len(rows))
    for index, (row, sequence) in enumerate(zip(rows, sequences)):
        profile = Profile(
            weights=profiles.weights[sequence],
            intervals=profiles.intervals[sequence],
            amplitudes=profiles.amplitudes[sequence],
            loose=profiles.loose[sequence],
            inner_loose=profiles.inner_loose[sequence],
            root_spread=profiles.root_spreads[sequence],
        )
        scores = detections.scores[row]
        costs[index] = cost_of(scores, detections.intervals[row], detections.amplitudes[row], profile, limits)
    return costs


def find_matches(detections: Detections, profiles: Profiles, context: Context) -> Matches:
    rows, sequences = pairs_within(detections.channels, profiles.roots, reach=0)
    in_float32 = detections._replace(  # numba lacks float16
        scores=detections.scores.astype(np.float32), amplitudes=detections.amplitudes.astype(np.float32)
    )
    costs = _costs(in_float32, rows, profiles, sequences, context.limits)
    passes = np.isfinite(costs)
    return Matches(detections=rows[passes], sequences=sequences[passes], costs=costs[passes])


@njit(cache=True, nogil=True)
def _are_beaten(
    times: np.ndarray, roots: np.ndarray, costs: np.ndarray, are_rivals: np.ndarray, reach: float, by: np.ndarray
) -> np.ndarray:
    """Which matches have a cheaper rival among those that `by` marks. Of two equal ones, the first wins."""
    are_beaten = np.zeros(len(times), np.bool_)
    for early in range(len(times)):
        for late in range(early + 1, len(times)):
            if times[late] - times[early] > reach:
                break
            if not are_rivals[roots[early], roots[late]]:
                continue
            if costs[early] <= costs[late]:
                are_beaten[late] |= by[early]
            else:
                are_beaten[early] |= by[late]
    return are_beaten


def without_repeats(
    times: np.ndarray, roots: np.ndarray, costs: np.ndarray, *, are_rivals: np.ndarray, reach: float
) -> np.ndarray:
    """Which matches, in order of time, no standing and cheaper rival removes.

    This looks only twice `reach` ahead, so it can stream.
    """
    are_beaten = partial(_are_beaten, times, roots, costs, are_rivals, float(reach))
    is_unbeaten = ~are_beaten(by=np.ones(len(times), bool))
    is_surely_removed = are_beaten(by=is_unbeaten)
    return ~are_beaten(by=~is_surely_removed)
