"""Sums of each cluster's first spikes before whitening, whose mean gives a template its channel and its time.

The filtered signal has a row for each sample, so a support is read as a few tiles of 16 consecutive channels.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ..matching.compiler import entry_kernel, kernel

_SUMMED_SPIKES = 200
_MAX_PEAK = 3.0  # tuned: times a spike's whitened size. More is an artefact or a far larger spike beside it.
_NO_TILE = -1


class FilteredSums(NamedTuple):
    first_channels: np.ndarray  # (clusters, tiles), and then _NO_TILE
    columns: np.ndarray  # (clusters, slots): where each channel lies in the tiles, laid end to end
    is_in_support: np.ndarray  # (clusters, columns), as 1 or 0
    sums: np.ndarray  # (clusters, samples, columns)
    counts: np.ndarray

    def mean(self, cluster: int) -> np.ndarray:
        """(slots, samples)"""
        columns = self.columns[cluster]
        return self.sums[cluster].T[columns] * (columns >= 0)[:, None] / np.float32(self.counts[cluster])


@entry_kernel
def _cover_with_tiles(
    support: np.ndarray, order: np.ndarray, spare: int, first_channels: np.ndarray, columns: np.ndarray
) -> None:
    """Fills in the last two. `order` sorts each row of the support."""
    for cluster in range(len(support)):
        tile = _NO_TILE
        for slot in order[cluster]:
            channel = support[cluster, slot]
            if channel == spare:
                break
            if tile == _NO_TILE or channel >= first_channels[cluster, tile] + LANES:
                tile += 1
                first_channels[cluster, tile] = channel
            columns[cluster, slot] = tile * LANES + channel - first_channels[cluster, tile]


def new_filtered_sums(support: np.ndarray, *, channels: int, samples: int) -> FilteredSums:
    first_channels = np.full(support.shape, _NO_TILE)
    columns = np.full(support.shape, -1)
    _cover_with_tiles(support, np.argsort(support, axis=1), channels, first_channels, columns)
    width = simd.padded(columns.max(initial=0) + 1)
    is_in_support = np.zeros((len(support), width), np.float32)
    is_in_support[np.nonzero(columns >= 0)[0], columns[columns >= 0]] = 1
    return FilteredSums(
        first_channels=first_channels,
        columns=columns,
        is_in_support=is_in_support,
        sums=np.zeros((len(support), samples, width), np.float32),
        counts=np.zeros(len(support), np.int64),
    )


@kernel
def _largest_square(filtered: FilteredSums, cluster: int, traces: np.ndarray, start: int) -> float:
    _, samples, width = filtered.sums.shape
    largest = simd.zeros()
    for tile, channel in enumerate(filtered.first_channels[cluster]):
        if channel == _NO_TILE:
            break
        is_in_support = simd.load(filtered.is_in_support, cluster * width + tile * LANES)
        for row in range(start, start + samples):
            values = simd.multiply(simd.load(traces, row * traces.shape[1] + channel), is_in_support)
            squares = simd.multiply(values, values)
            largest = simd.if_less(largest, squares, squares, largest)
    return simd.largest(largest)


@kernel
def add_filtered(filtered: FilteredSums, spike: Any, traces: np.ndarray, start: int) -> None:
    """A FINAL_SPIKE whose window starts at that row."""
    _, samples, width = filtered.sums.shape
    cluster = spike.template
    if filtered.counts[cluster] == _SUMMED_SPIKES:
        return
    # Nothing is subtracted from the filtered signal, so one huge event there could outweigh all of a cell's spikes.
    if _largest_square(filtered, cluster, traces, start) > (_MAX_PEAK * spike.amplitude) ** 2 * spike.energy:
        return
    for tile, channel in enumerate(filtered.first_channels[cluster]):
        if channel == _NO_TILE:
            break
        for sample in range(samples):
            at = (cluster * samples + sample) * width + tile * LANES
            values = simd.load(traces, (start + sample) * traces.shape[1] + channel)
            simd.store(filtered.sums, at, simd.add(simd.load(filtered.sums, at), values))
    filtered.counts[cluster] += 1
