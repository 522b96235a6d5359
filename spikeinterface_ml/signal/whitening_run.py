"""Whitening along one signal, in pieces that stay in the CPU's cache, and in tiles of 16 channels."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..core import memory, simd
from ..core.kernels import kernel
from ..core.simd import LANES
from ..core.tiles import copy_tile

_PIECE_SAMPLES = 128


class _RunArrays(NamedTuple):
    temporal: np.ndarray  # (tiles, taps, 16)
    neighbours: np.ndarray
    spatial: np.ndarray
    recent: np.ndarray  # (tiles, samples * 16): the samples before a piece that the filter needs, and then the piece
    square: np.ndarray  # scratch space for 16 samples of a tile
    piece: np.ndarray  # (channels and spare rows of zeros, samples), whitened in time only


@kernel
def _filter_square(recent: np.ndarray, start: int, temporal: np.ndarray, square: np.ndarray) -> None:
    # Four samples at a time, so that each addition need not wait for the one before.
    for row in range(0, LANES, 4):
        sum0 = sum1 = sum2 = sum3 = simd.zeros()
        for tap in range(len(temporal)):
            weights = simd.load(temporal, tap * LANES)
            at = (start + row + tap) * LANES
            sum0 = simd.multiply_add(simd.load(recent, at), weights, sum0)
            sum1 = simd.multiply_add(simd.load(recent, at + LANES), weights, sum1)
            sum2 = simd.multiply_add(simd.load(recent, at + 2 * LANES), weights, sum2)
            sum3 = simd.multiply_add(simd.load(recent, at + 3 * LANES), weights, sum3)
        simd.store(square, row * LANES, sum0)
        simd.store(square, (row + 1) * LANES, sum1)
        simd.store(square, (row + 2) * LANES, sum2)
        simd.store(square, (row + 3) * LANES, sum3)


@kernel
def _whiten_in_time(traces: np.ndarray, run: _RunArrays) -> None:
    """From one piece of the traces into `run.piece`."""
    tiles, taps, _ = run.temporal.shape
    stride = run.piece.shape[1]
    for tile in range(tiles):
        recent = run.recent[tile]
        copy_tile(traces, tile * LANES, out=recent, start=(taps - 1) * LANES)
        for start in range(0, len(traces), LANES):
            _filter_square(recent, start, run.temporal[tile], run.square)
            simd.store_transposed(run.piece, tile * LANES * stride + start, stride, run.square)
        for row in range(taps - 1):
            simd.store(recent, row * LANES, simd.load(recent, (len(traces) + row) * LANES))


@kernel
def _whiten_in_space(
    piece: np.ndarray, count: int, neighbours: np.ndarray, spatial: np.ndarray, out: np.ndarray, start: int
) -> None:
    """Mix each channel's first `count` samples with its neighbours', into `out` from the sample `start` on."""
    for channel in range(len(neighbours)):
        for time in range(0, count, 2 * LANES):
            early = simd.zeros()
            late = simd.zeros()
            for index in range(neighbours.shape[1]):
                weight = simd.repeat(spatial, channel * spatial.shape[1] + index)
                at = neighbours[channel, index] * piece.shape[1] + time
                early = simd.multiply_add(simd.load(piece, at), weight, early)
                late = simd.multiply_add(simd.load(piece, at + LANES), weight, late)
            simd.store(out, channel * out.shape[1] + start + time, early)
            simd.store(out, channel * out.shape[1] + start + time + LANES, late)


@njit(cache=True, nogil=True)
def _whiten(traces: np.ndarray, run: _RunArrays, out: np.ndarray, first_column: int) -> None:
    for start in range(0, len(traces), _PIECE_SAMPLES):
        count = min(_PIECE_SAMPLES, len(traces) - start)
        _whiten_in_time(traces[start : start + count], run)
        _whiten_in_space(run.piece, count, run.neighbours, run.spatial, out=out, start=first_column + start)


def taps_by_tile(temporal: np.ndarray) -> np.ndarray:
    """(channels, taps) as (tiles, taps, 16)."""
    channels, taps = temporal.shape
    tiles = simd.padded(channels) // LANES
    by_tile = memory.aligned_empty((tiles, taps, LANES))
    by_tile[:] = np.pad(temporal, ((0, tiles * LANES - channels), (0, 0))).reshape(-1, LANES, taps).swapaxes(1, 2)
    return by_tile


class WhiteningRun:
    """The filter's state along one signal."""

    def __init__(self, by_tile: np.ndarray, neighbours: np.ndarray, spatial: np.ndarray) -> None:
        tiles, taps, _ = by_tile.shape
        self._arrays = _RunArrays(
            temporal=by_tile,
            neighbours=neighbours,
            spatial=spatial,
            recent=memory.aligned_zeros((tiles, (taps - 1 + _PIECE_SAMPLES) * LANES)),
            square=memory.aligned_empty((LANES, LANES)),
            piece=memory.aligned_zeros((tiles * LANES + 1, _PIECE_SAMPLES + LANES)),
        )

    def into(self, out: np.ndarray, traces: np.ndarray, *, first_column: int) -> None:
        """(samples, channels) traces into the first rows of `out`. Up to 31 columns after them are overwritten too."""
        _whiten(np.ascontiguousarray(traces, np.float32), self._arrays, out, first_column)

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        """(samples, channels) to (channels, samples and some padding)."""
        out = np.empty((traces.shape[1], simd.padded(len(traces)) + LANES), np.float32)
        self.into(out, traces, first_column=0)
        return out
