"""Whether one cluster took over from another, as the tissue drifted or jumped."""

import numpy as np
from numba import njit

from .cluster import Cluster
from .compare import Comparison
from .jumps import MIN_JUMP_SIMILARITY, MIN_JUMP_UM

# All tuned.
SURE_SIMILARITY = 0.95  # in simulated jumps, two neighbours reach about 0.9

# Under drift.
_TURN_BIN_S = 2.0
_MAX_TURNS = 4
_MAX_SHARE_TOGETHER = 0.3  # of the rarer one's spikes, in bins where the other fires too
MIN_TAKEOVER_SIMILARITY = 0.85
_MAX_TAKEOVER_DIFFERENCE = 0.35  # the energy of their difference over that of the busier one

# At a jump. Each template is then known only on its own side, so they agree less.
_SPIKES_BESIDE_JUMP = 8
_MAX_JUMP_PAUSE = 4  # times as long as that many of the slower one's spikes usually take


@njit(cache=True, nogil=True)
def _binned_counts(times: np.ndarray, count: float, bin_samples: float, last_time: float) -> np.ndarray:
    """Scaled up to that count, since a split cluster knows the times of only some of its spikes."""
    counts = np.zeros(int(last_time / bin_samples) + 1)
    for time in times:
        counts[int(time / bin_samples)] += count / len(times)
    return counts


@njit(cache=True, nogil=True)
def _take_turns(first_counts: np.ndarray, second_counts: np.ndarray) -> bool:
    turns = 0
    lead = 0.0
    together = 0.0
    for first, second in zip(first_counts, second_counts):
        together += min(first, second)
        if first != second:
            turns += lead * (first - second) < 0
            lead = first - second
    return 1 <= turns <= _MAX_TURNS and together < _MAX_SHARE_TOGETHER * min(first_counts.sum(), second_counts.sum())


def fire_in_turns(first: Cluster, second: Cluster) -> bool:
    """Under drift, one template can take over from another, for a long stretch and without firing beside it."""
    if first.extent.keyframes == 1 or not len(first.times) or not len(second.times):
        return False
    bin_samples = _TURN_BIN_S * first.extent.window.rate_hz
    last_time = max(first.times[-1], second.times[-1])
    return _take_turns(
        _binned_counts(first.times, first.count, bin_samples, last_time),
        _binned_counts(second.times, second.count, bin_samples, last_time),
    )


def meet_at_a_jump(first: Cluster, second: Cluster) -> bool:
    """Whether one stops, and the other starts, just as the tissue jumps."""
    keyframes = first.extent.keyframes_by_shift
    if keyframes is None or min(len(first.times), len(second.times)) < _SPIKES_BESIDE_JUMP:
        return False
    earlier, later = sorted([first.times, second.times], key=np.median)
    ends = np.array([np.median(earlier[-_SPIKES_BESIDE_JUMP:]), np.median(later[:_SPIKES_BESIDE_JUMP])])
    usual = _SPIKES_BESIDE_JUMP * max(np.diff(earlier).mean(), np.diff(later).mean())
    before_um, after_um = keyframes.field.at(ends, np.full(2, first.channel))
    return bool(0 < ends[1] - ends[0] < _MAX_JUMP_PAUSE * usual and abs(after_um - before_um) > MIN_JUMP_UM)


def is_doubtful_takeover(cluster: Cluster, comparison: Comparison) -> bool:
    """In moving tissue, a cell's true successor may still be hidden in a neighbour's cluster."""
    return cluster.extent.keyframes_by_shift is not None and comparison.similarity < SURE_SIMILARITY


def took_over(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    if comparison.similarity > MIN_JUMP_SIMILARITY and meet_at_a_jump(first, second):
        return True
    return (
        comparison.similarity > MIN_TAKEOVER_SIMILARITY
        and comparison.distance**2 < _MAX_TAKEOVER_DIFFERENCE * first.energy
        and fire_in_turns(first, second)
    )
