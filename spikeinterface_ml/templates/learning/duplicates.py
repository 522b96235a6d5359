"""Duplicates: clusters that fire at a fixed lag from a larger one on their channels, and so are part of its spike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from ...signal.interpolation import delayed
from .cluster import Cluster
from .compare import neighbouring_pairs
from .quantiles import median

# All tuned.
_MIN_OVERLAP = 0.02  # of the footprints: a duplicate can be a spike's faint edge
_MAX_LAG_MS = 4
_LAG_JITTER_MS = 0.4
_MIN_SHARE_AT_LAG = 0.4  # of the duplicate's spikes
_MAX_TESTED_SPIKES = 1000
_MAX_ABSORBED_LAG_MS = 1.5  # a later duplicate is past the template's end, and stays so that it is subtracted


class _Duplicate(NamedTuple):
    original: int
    lag: float
    share: float  # of its spikes that come at that lag


@njit(cache=True, nogil=True)
def _close_lags(times: np.ndarray, others: np.ndarray, reach: int) -> np.ndarray:
    """Each time less the nearest of the others, where that is within reach. Both are in order."""
    lags = np.empty(len(times))
    count = 0
    nearest = 0
    for time in times:
        while nearest + 1 < len(others) and others[nearest] + others[nearest + 1] < 2 * time:
            nearest += 1
        if nearest < len(others) and abs(time - others[nearest]) < reach:
            lags[count] = time - others[nearest]
            count += 1
    return lags[:count]


def _as_duplicate(small: Cluster, large: Cluster, original: int) -> _Duplicate | None:
    window = small.extent.window
    tested = np.ascontiguousarray(small.times[:: len(small.times) // _MAX_TESTED_SPIKES + 1])
    close = _close_lags(tested, large.times, window.samples(_MAX_LAG_MS))
    if len(close) <= _MIN_SHARE_AT_LAG * len(tested):
        return None
    lag = median(close)
    share = (np.abs(close - lag) < window.samples(_LAG_JITTER_MS)).sum() / len(tested)
    return _Duplicate(original, lag, share) if share > _MIN_SHARE_AT_LAG else None


def _duplicates(clusters: list[Cluster]) -> dict[int, _Duplicate]:
    """By index, each with the cluster that it follows most closely."""
    found: dict[int, _Duplicate] = {}
    for pair in neighbouring_pairs(clusters, min_overlap=_MIN_OVERLAP):
        small, large = sorted(pair, key=lambda index: clusters[index].energy)
        duplicate = _as_duplicate(clusters[small], clusters[large], original=large)
        if duplicate is None:
            continue
        if small not in found or duplicate.share > found[small].share:
            found[small] = duplicate
    return found


def find_duplicates(clusters: list[Cluster]) -> np.ndarray:
    return np.isin(np.arange(len(clusters)), list(_duplicates(clusters)))


def _with_part(original: Cluster, part: Cluster, duplicate: _Duplicate) -> Cluster:
    shifted = delayed(part.denoised, duplicate.lag)
    waveform = original.extent.move(shifted, from_channel=part.channel, to_channel=original.channel)
    share_of_spikes = np.float32(min(duplicate.share * part.count / original.count, 1))
    return replace(original, mean=original.mean + share_of_spikes * waveform)


def absorb_duplicates(clusters: list[Cluster]) -> list[Cluster]:
    """Give each duplicate back to its spike. Otherwise the hole that it leaves in that template would make it again."""
    clusters = list(clusters)
    absorbed = set()
    for index, duplicate in _duplicates(clusters).items():
        part = clusters[index]
        if abs(duplicate.lag) >= part.extent.window.samples(_MAX_ABSORBED_LAG_MS):
            continue
        absorbed.add(index)
        if part.was_subtracted:
            clusters[duplicate.original] = _with_part(clusters[duplicate.original], part, duplicate)
    return [cluster for index, cluster in enumerate(clusters) if index not in absorbed]
