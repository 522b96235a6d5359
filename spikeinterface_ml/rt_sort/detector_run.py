"""The detector along one signal, in tiles of 16 electrodes.

Each tile keeps the features of every layer for its last few steps in a ring. All weights lie in one flat array, in
the order in which the kernels read them.
"""

from typing import NamedTuple

import numpy as np

from ..core import memory, simd, simd_sums
from ..core.kernels import entry_kernel_using, kernel
from ..core.simd import LANES
from ..core.storage import Arrays
from ..core.tiles import copy_tile
from .detector_shape import DELAY_STEPS, FEATURES, HIDDEN, INPUT_STEPS, resampling

_RING_STEPS = 1 + max((taps - 1) * dilation for taps, dilation in HIDDEN)  # no more, since they crowd the cache
_LAYERS = len(HIDDEN) + 1
_MAX_TAPS = max(taps for taps, _ in HIDDEN)
_BATCH_STEPS = 32  # stay in the cache while the tiles take their turns
_NO_TAP = -1


@kernel
def _in_ring(layer: int, step: int) -> int:
    """Where a layer's features of one step start. No later step reads the last layer's."""
    place = step % _RING_STEPS if layer < _LAYERS - 1 else 0
    return (layer * _RING_STEPS + place) * FEATURES * LANES


@kernel
def _layer(
    inputs: np.ndarray, taps: np.ndarray, width: int, weights: np.ndarray, at: int, ring: np.ndarray, to: int
) -> int:
    """One step of one layer, from `width` input vectors at each of the `taps`. Returns where the next weights are."""
    for group in range(FEATURES // simd_sums.COUNT):
        sums = simd_sums.start(weights, at)  # the biases come first
        at += simd_sums.COUNT
        for tap in taps:
            if tap == _NO_TAP:
                break
            for index in range(width):
                sums = simd_sums.add_weighted(weights, at, simd.load(inputs, tap + index * LANES), sums)
                at += simd_sums.COUNT
        for index in range(simd_sums.COUNT):
            simd.store(ring, to + (group * simd_sums.COUNT + index) * LANES, simd.relu(sums[index]))
    return at


@kernel
def _take_in_step(traces: np.ndarray, start: int, step: int, first_channel: int, inputs: np.ndarray) -> None:
    """Shift a tile's recent samples back by one step, and add the next."""
    kept = (INPUT_STEPS - 1) * step
    for row in range(kept):
        simd.store(inputs, row * LANES, simd.load(inputs, (row + step) * LANES))
    copy_tile(traces[start : start + step], first_channel, out=inputs, start=kept * LANES)


@kernel
def _advance_layers(inputs: np.ndarray, weights: np.ndarray, ring: np.ndarray, now: int, taps: np.ndarray) -> int:
    """All layers but the last. Returns where the last one's weights are."""
    taps[0] = 0
    taps[1] = _NO_TAP
    at = _layer(inputs, taps, len(inputs) // LANES, weights, np.int64(0), ring, to=_in_ring(0, now))
    for layer in range(_LAYERS - 1):
        tap_count, dilation = HIDDEN[layer]
        for tap in range(_MAX_TAPS):
            steps_back = (tap_count - 1 - tap) * dilation
            taps[tap] = _in_ring(layer, now - steps_back) if tap < tap_count else _NO_TAP
        at = _layer(ring, taps, np.int64(FEATURES), weights, at, ring, to=_in_ring(layer + 1, now))
    return at


class _RunArrays(NamedTuple):
    weights: np.ndarray
    inputs: np.ndarray  # each tile's samples of the last few steps
    rings: np.ndarray


@entry_kernel_using("core/tiles.py", allocates=True)
def _run(traces: np.ndarray, step: int, steps_done: int, run: _RunArrays, logits: np.ndarray) -> None:
    steps = len(traces) // step
    weights = run.weights
    taps = np.empty(_MAX_TAPS, np.int64)
    for batch in range(0, steps, _BATCH_STEPS):
        for tile in range(len(run.rings)):
            ring = run.rings[tile]
            inputs = run.inputs[tile]
            for index in range(batch, min(batch + _BATCH_STEPS, steps)):
                _take_in_step(traces, index * step, step, tile * LANES, inputs)
                at = _advance_layers(inputs, weights, ring, steps_done + index, taps)
                features = _in_ring(_LAYERS - 1, steps_done + index)
                for row in range(index * step, (index + 1) * step):
                    logit = simd.repeat(weights, at)
                    for feature in range(FEATURES):
                        value = simd.load(ring, features + feature * LANES)
                        logit = simd.multiply_add(value, simd.repeat(weights, at + 1 + feature), logit)
                    simd.store(logits, row * logits.shape[1] + tile * LANES, logit)
                    at += FEATURES + 1


def _flat_weights(weights: Arrays, step: int) -> np.ndarray:
    inward, outward = resampling(step)
    # Each layer as (outputs, bias and inputs).
    layers = [np.c_[weights["first.bias"], weights["first.weight"] @ inward]]
    for index in range(len(HIDDEN)):
        by_tap = weights[f"hidden.{index}.weight"].transpose(0, 2, 1).reshape(FEATURES, -1)
        layers.append(np.c_[weights[f"hidden.{index}.bias"], by_tap])
    groups = [group.T for layer in layers for group in np.split(layer, FEATURES // simd_sums.COUNT)]
    last = outward @ np.c_[weights["last.bias"], weights["last.weight"]]
    return np.concatenate([part.ravel() for part in (*groups, last)]).astype(np.float32)


class DetectorRun:
    """The detector's state along one signal."""

    reads_raw = False

    def __init__(self, weights: Arrays, *, step: int, channels: int) -> None:
        tiles = simd.padded(channels) // LANES
        self._arrays = _RunArrays(
            weights=_flat_weights(weights, step),
            inputs=memory.aligned_zeros((tiles, INPUT_STEPS * step * LANES)),
            rings=memory.aligned_zeros((tiles, ((_LAYERS - 1) * _RING_STEPS + 1) * FEATURES * LANES)),
        )
        self._step = step
        self._steps_done = 0
        self.delay = DELAY_STEPS * step

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """Logits for a whole number of steps. Row i is about sample i - delay; spare columns are padding."""
        logits = memory.empty((len(filtered), simd.padded(filtered.shape[1])))
        _run(filtered, self._step, self._steps_done, self._arrays, logits)
        self._steps_done += len(filtered) // self._step
        return logits
