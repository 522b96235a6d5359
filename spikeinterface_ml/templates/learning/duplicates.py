"""Duplicates: clusters that fire at a fixed lag from a larger one on their channels, and so are part of its spike.

A neighbouring cell's template can play that role too, beside finding its own spikes. It is then a *stand-in*.
"""

from collections.abc import Iterator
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
_MIN_ACCOMPANIED_SHARE = 0.7  # of the larger one's spikes, for a stand-in: no two cells fire together so surely
_MAX_TESTED_SPIKES = 1000
_MAX_ABSORBED_LAG_MS = 1.5  # a later duplicate is past the template's end, and stays so that it is subtracted


class _Lag(NamedTuple):
    samples: float
    share: float  # of the spikes that come at it


class _Duplicate(NamedTuple):
    original: int
    lag: _Lag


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


def _common_lag(cluster: Cluster, other: Cluster, *, min_share: float) -> _Lag | None:
    """None unless more than that share of the cluster's spikes come at one lag after the other's."""
    window = cluster.extent.window
    tested = np.ascontiguousarray(cluster.times[:: len(cluster.times) // _MAX_TESTED_SPIKES + 1])
    close = _close_lags(tested, other.times, window.samples(_MAX_LAG_MS))
    if len(close) <= min_share * len(tested):
        return None
    lag = median(close)
    share = (np.abs(close - lag) < window.samples(_LAG_JITTER_MS)).sum() / len(tested)
    return _Lag(lag, share) if share > min_share else None


def _small_and_large(clusters: list[Cluster]) -> Iterator[list[int]]:
    for pair in neighbouring_pairs(clusters, min_overlap=_MIN_OVERLAP):
        yield sorted(pair, key=lambda index: clusters[index].energy)


def _duplicates(clusters: list[Cluster]) -> dict[int, _Duplicate]:
    """By index, each with the cluster that it follows most closely."""
    found: dict[int, _Duplicate] = {}
    for small, large in _small_and_large(clusters):
        lag = _common_lag(clusters[small], clusters[large], min_share=_MIN_SHARE_AT_LAG)
        if lag is not None and (small not in found or lag.share > found[small].lag.share):
            found[small] = _Duplicate(large, lag)
    return found


def find_duplicates(clusters: list[Cluster]) -> np.ndarray:
    return np.isin(np.arange(len(clusters)), list(_duplicates(clusters)))


def _with_part(original: Cluster, part: Cluster, *, lag: float, share: float) -> Cluster:
    """The part comes at that lag after that share of the original's spikes."""
    waveform = original.extent.move(delayed(part.denoised, lag), from_channel=part.channel, to_channel=original.channel)
    return replace(original, mean=original.mean + np.float32(min(share, 1)) * waveform)


def _is_within_template(lag: _Lag, cluster: Cluster) -> bool:
    return abs(lag.samples) < cluster.extent.window.samples(_MAX_ABSORBED_LAG_MS)


def absorb_duplicates(clusters: list[Cluster]) -> list[Cluster]:
    """Give each duplicate back to its spike. Otherwise the hole that it leaves in that template would make it again."""
    clusters = list(clusters)
    absorbed = set()
    for index, (original, lag) in _duplicates(clusters).items():
        part = clusters[index]
        if not _is_within_template(lag, part):
            continue
        absorbed.add(index)
        if part.was_subtracted:
            share = lag.share * part.count / clusters[original].count
            clusters[original] = _with_part(clusters[original], part, lag=lag.samples, share=share)
    return [cluster for index, cluster in enumerate(clusters) if index not in absorbed]


def relieve_stand_ins(clusters: list[Cluster]) -> list[Cluster]:
    """Fill the hole that each one leaves in a larger template. The stand-in stays, for its own cell."""
    relieved = list(clusters)
    for small, large in _small_and_large(clusters):
        if not clusters[small].was_subtracted:
            continue
        lag = _common_lag(clusters[large], clusters[small], min_share=_MIN_ACCOMPANIED_SHARE)
        if lag is not None and _is_within_template(lag, clusters[large]):
            relieved[large] = _with_part(relieved[large], clusters[small], lag=-lag.samples, share=lag.share)
    return relieved
