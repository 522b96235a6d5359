"""Duplicates: clusters that fire at a fixed lag from a larger one on their channels, and so are part of its spike.

A neighbouring cell's template can play that role too, beside finding its own spikes. It is then a *stand-in*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from ...signal.interpolation import delayed
from .cluster import Cluster
from .compare import find_neighbours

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
def _common_lag(times: np.ndarray, others: np.ndarray, reach: int, jitter: int, min_share: float) -> _Lag:
    """From the nearest of the others to the times, which are both in order. Its share is 0 if too few are close."""
    tested = times[:: len(times) // _MAX_TESTED_SPIKES + 1]
    lags = np.empty(len(tested))
    count = 0
    nearest = 0
    for time in tested:
        while nearest + 1 < len(others) and others[nearest] + others[nearest + 1] < 2 * time:
            nearest += 1
        if nearest < len(others) and abs(time - others[nearest]) < reach:
            lags[count] = time - others[nearest]
            count += 1
    if count <= min_share * len(tested):
        return _Lag(0.0, 0.0)
    lag = np.median(lags[:count])
    return _Lag(lag, np.count_nonzero(np.abs(lags[:count] - lag) < jitter) / len(tested))


@njit(cache=True, nogil=True)
def _common_lags(
    times: np.ndarray, starts: np.ndarray, pairs: np.ndarray, reach: int, jitter: int, min_share: float
) -> np.ndarray:
    """A `_Lag` in each row. The clusters' times lie end to end."""
    lags = np.empty((len(pairs), 2))
    for index in range(len(pairs)):
        first, second = pairs[index]
        lags[index] = _common_lag(
            times[starts[first] : starts[first + 1]],
            times[starts[second] : starts[second + 1]],
            reach,
            jitter,
            min_share,
        )
    return lags


def _locked_pairs(clusters: list[Cluster], pairs: np.ndarray, *, min_share: float) -> list[tuple[int, int, _Lag]]:
    """Those in which more than that share of the first one's spikes come at one lag after the second's."""
    if not len(pairs):
        return []
    window = clusters[0].extent.window
    lags = _common_lags(
        np.concatenate([cluster.times for cluster in clusters], dtype=float),
        np.cumsum([0] + [len(cluster.times) for cluster in clusters]),
        np.ascontiguousarray(pairs),
        window.samples(_MAX_LAG_MS),
        window.samples(_LAG_JITTER_MS),
        min_share,
    )
    _, shares = lags.T
    is_locked = shares > min_share
    return [(first, second, _Lag(*lag)) for (first, second), lag in zip(pairs[is_locked], lags[is_locked])]


def _small_and_large(clusters: list[Cluster]) -> np.ndarray:
    """(pairs, 2) indices."""
    busier, rarer, _ = find_neighbours(clusters, min_overlap=_MIN_OVERLAP)
    energies = np.array([cluster.energy for cluster in clusters])
    is_busier_smaller = energies[busier] <= energies[rarer]
    return np.column_stack([np.where(is_busier_smaller, busier, rarer), np.where(is_busier_smaller, rarer, busier)])


def _duplicates(clusters: list[Cluster]) -> dict[int, _Duplicate]:
    """By index, each with the cluster that it follows most closely."""
    found: dict[int, _Duplicate] = {}
    for small, large, lag in _locked_pairs(clusters, _small_and_large(clusters), min_share=_MIN_SHARE_AT_LAG):
        if small not in found or lag.share > found[small].lag.share:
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
    large_and_small = _small_and_large(clusters)[:, ::-1]
    was_subtracted = np.array([cluster.was_subtracted for cluster in clusters], bool)
    pairs = large_and_small[was_subtracted[large_and_small[:, 1]]]
    for large, small, lag in _locked_pairs(clusters, pairs, min_share=_MIN_ACCOMPANIED_SHARE):
        if _is_within_template(lag, clusters[large]):
            relieved[large] = _with_part(relieved[large], clusters[small], lag=-lag.samples, share=lag.share)
    return relieved
