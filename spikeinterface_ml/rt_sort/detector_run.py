"""The detector along one signal, in tiles of 16 electrodes.

Each tile keeps the features of every layer for its last few steps in a ring. All weights lie in one flat array, in
the order in which the kernels read them.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core import memory, simd, simd_sums
from ..core.kernels import entry_kernel_using, inlined_kernel
from ..core.simd import LANES
from ..core.storage import Arrays
from ..core.tiles import copy_tile
from .detector_shape import DELAY_STEPS, FEATURES, HIDDEN, INPUT_STEPS, resampling

_RING_STEPS = 1 + max((taps - 1) * dilation for taps, dilation in HIDDEN)  # no more, since they crowd the cache
_LAYERS = len(HIDDEN) + 1
_BATCH_STEPS = 32  # stay in the cache while the tiles take their turns


class _RunArrays(NamedTuple):
    weights: np.ndarray
    earlier: np.ndarray  # each tile's samples of the last few steps
    inputs: np.ndarray  # scratch space for those and a batch, of one tile
    rings: np.ndarray


@inlined_kernel
def _in_ring(layer: int, step: int) -> int:
    """Where a layer's features of one step start. No later step reads the last layer's."""
    place = step % _RING_STEPS if layer < _LAYERS - 1 else 0
    return (layer * _RING_STEPS + place) * FEATURES * LANES


@inlined_kernel
def _add_inputs(sums: Any, inputs: np.ndarray, start: int, count: int, weights: np.ndarray, at: int) -> Any:
    for index in range(count):
        values = simd.load(inputs, start + index * LANES)
        sums = simd_sums.add_weighted(weights, at + index * simd_sums.COUNT, values, sums)
    return sums


@inlined_kernel
def _store_features(sums: Any, ring: np.ndarray, to: int) -> None:
    for index in range(simd_sums.COUNT):
        simd.store(ring, to + index * LANES, simd.relu(sums[index]))


@inlined_kernel
def _advance_layers(run: _RunArrays, ring: np.ndarray, start: int, samples: int, now: int) -> int:
    """All but the last, by one step that reads those samples of the inputs. Returns where the last's weights are."""
    weights = run.weights
    at = 0
    for feature in range(0, FEATURES, simd_sums.COUNT):
        sums = simd_sums.start(weights, at)  # the biases come first
        sums = _add_inputs(sums, run.inputs, start * LANES, samples, weights, at + simd_sums.COUNT)
        at += (1 + samples) * simd_sums.COUNT
        _store_features(sums, ring, _in_ring(0, now) + feature * LANES)
    for layer, (taps, dilation) in enumerate(HIDDEN):
        for feature in range(0, FEATURES, simd_sums.COUNT):
            sums = simd_sums.start(weights, at)
            at += simd_sums.COUNT
            for steps_back in range((taps - 1) * dilation, -1, -dilation):
                sums = _add_inputs(sums, ring, _in_ring(layer, now - steps_back), FEATURES, weights, at)
                at += FEATURES * simd_sums.COUNT
            _store_features(sums, ring, _in_ring(layer + 1, now) + feature * LANES)
    return at


@inlined_kernel
def _write_logits(run: _RunArrays, ring: np.ndarray, at: int, step: int, logits: np.ndarray, to: int) -> None:
    last = _in_ring(_LAYERS - 1, 0)
    for row in range(0, step, simd_sums.COUNT):
        sums = simd_sums.start(run.weights, at)
        sums = _add_inputs(sums, ring, last, FEATURES, run.weights, at + simd_sums.COUNT)
        at += (1 + FEATURES) * simd_sums.COUNT
        for index in range(simd_sums.COUNT):
            if row + index < step:
                simd.store(logits, to + (row + index) * logits.shape[1], sums[index])


@entry_kernel_using("core/tiles.py", "rt_sort/detector_shape.py")
def _run(traces: np.ndarray, step: int, steps_done: int, run: _RunArrays, logits: np.ndarray) -> None:
    kept = run.earlier.shape[1]
    for first in range(0, len(traces), _BATCH_STEPS * step):
        batch = traces[first : first + _BATCH_STEPS * step]
        for tile in range(len(run.rings)):
            ring = run.rings[tile]
            for value in range(0, kept, LANES):
                simd.store(run.inputs, value, simd.load(run.earlier, tile * kept + value))
            copy_tile(batch, tile * LANES, out=run.inputs, start=kept)
            for row in range(0, len(batch) - step + 1, step):
                at = _advance_layers(run, ring, row, INPUT_STEPS * step, now=steps_done + (first + row) // step)
                _write_logits(run, ring, at, step, logits, to=(first + row) * logits.shape[1] + tile * LANES)
            for value in range(0, kept, LANES):
                simd.store(run.earlier, tile * kept + value, simd.load(run.inputs, len(batch) * LANES + value))


def _flat_weights(weights: Arrays, step: int) -> np.ndarray:
    inward, outward = resampling(step)
    # Each layer as (outputs, bias and inputs).
    layers = [np.c_[weights["first.bias"], weights["first.weight"] @ inward]]
    for index in range(len(HIDDEN)):
        by_tap = weights[f"hidden.{index}.weight"].transpose(0, 2, 1).reshape(FEATURES, -1)
        layers.append(np.c_[weights[f"hidden.{index}.bias"], by_tap])
    last = outward @ np.c_[weights["last.bias"], weights["last.weight"]]
    layers.append(np.pad(last, ((0, -step % simd_sums.COUNT), (0, 0))))
    groups = [group.T for layer in layers for group in np.split(layer, len(layer) // simd_sums.COUNT)]
    return np.concatenate([group.ravel() for group in groups]).astype(np.float32)


class DetectorRun:
    """The detector's state along one signal."""

    reads_raw = False

    def __init__(self, weights: Arrays, *, step: int, channels: int) -> None:
        tiles = simd.padded(channels) // LANES
        self._arrays = _RunArrays(
            weights=_flat_weights(weights, step),
            earlier=memory.aligned_zeros((tiles, (INPUT_STEPS - 1) * step * LANES)),
            inputs=memory.aligned_zeros(((INPUT_STEPS - 1 + _BATCH_STEPS) * step * LANES,)),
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
