"""The spike detector: a small causal network that scores every sample of every electrode.

It advances in steps of about 0.2 ms. Its weights are defined for six samples a step; for other rates the first and
last layers are resampled. It is trained in torch and runs here in numba, many times faster on 1 ms blocks.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from ..core import simd
from ..core.simd import LANES
from ..core.storage import Arrays, expect
from ..signal.interpolation import lanczos

BAND_HZ = (300.0, 6000.0)
SHIPPED = Path(__file__).parent / "weights"
FEATURES = 16
GRID = 6
INPUT_STEPS = 3
HIDDEN = ((3, 1), (3, 2), (2, 4))  # taps and dilation
DELAY_STEPS = 3
_RING = 8
_LAYERS = len(HIDDEN) + 1


def step_samples(rate_hz: float) -> int:
    return max(2, round(rate_hz / 5000))


def resampling(step: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from the input's samples to the weights' grid, and from that grid to the output's samples."""
    grid = (np.arange(INPUT_STEPS * GRID) + 0.5) * step / GRID - 0.5
    inward = lanczos((grid[:, None] - np.arange(INPUT_STEPS * step)) * min(1, GRID / step), 2)
    places = (np.arange(step) + 0.5) * GRID / step - 0.5
    outward = np.array([np.interp(places, np.arange(GRID), row) for row in np.eye(GRID)]).T
    return (inward / inward.sum(axis=1, keepdims=True)).astype(np.float32), outward.astype(np.float32)


@njit(no_cpython_wrapper=True)
def _layer(
    inputs: np.ndarray, starts: np.ndarray, width: int, weights: np.ndarray, at: int, outputs: np.ndarray, to: int
) -> int:
    """One step of one layer for 16 electrodes. `weights` holds, for each half of the features, biases then rows."""
    for half in range(FEATURES // 8):
        a0, a1, a2 = simd.repeat(weights, at), simd.repeat(weights, at + 1), simd.repeat(weights, at + 2)
        a3, a4, a5 = simd.repeat(weights, at + 3), simd.repeat(weights, at + 4), simd.repeat(weights, at + 5)
        a6, a7 = simd.repeat(weights, at + 6), simd.repeat(weights, at + 7)
        at += 8
        for start in starts:
            for index in range(width if start >= 0 else 0):
                value = simd.load(inputs, start + index * LANES)
                a0 = simd.multiply_add(value, simd.repeat(weights, at), a0)
                a1 = simd.multiply_add(value, simd.repeat(weights, at + 1), a1)
                a2 = simd.multiply_add(value, simd.repeat(weights, at + 2), a2)
                a3 = simd.multiply_add(value, simd.repeat(weights, at + 3), a3)
                a4 = simd.multiply_add(value, simd.repeat(weights, at + 4), a4)
                a5 = simd.multiply_add(value, simd.repeat(weights, at + 5), a5)
                a6 = simd.multiply_add(value, simd.repeat(weights, at + 6), a6)
                a7 = simd.multiply_add(value, simd.repeat(weights, at + 7), a7)
                at += 8
        first = to + half * 8 * LANES
        simd.store(outputs, first, simd.relu(a0))
        simd.store(outputs, first + LANES, simd.relu(a1))
        simd.store(outputs, first + 2 * LANES, simd.relu(a2))
        simd.store(outputs, first + 3 * LANES, simd.relu(a3))
        simd.store(outputs, first + 4 * LANES, simd.relu(a4))
        simd.store(outputs, first + 5 * LANES, simd.relu(a5))
        simd.store(outputs, first + 6 * LANES, simd.relu(a6))
        simd.store(outputs, first + 7 * LANES, simd.relu(a7))
    return at


@njit(cache=True, nogil=True)
def _run(
    traces: np.ndarray,
    step: int,
    done: int,
    weights: np.ndarray,
    recent: np.ndarray,
    rings: np.ndarray,
    out: np.ndarray,
) -> None:
    channels, size, window = traces.shape[1], FEATURES * LANES, INPUT_STEPS * step
    starts = np.empty(3, np.int64)
    for batch in range(0, len(traces) // step, 32):  # stays in the cache while the tiles take their turns
        for tile in range(len(rings)):
            ring, inputs, first = rings[tile], recent[tile], tile * LANES
            for index in range(batch, min(batch + 32, len(traces) // step)):
                for row in range(window - step):
                    simd.store(inputs, row * LANES, simd.load(inputs, (row + step) * LANES))
                for row in range(step):
                    sample, to = index * step + row, (window - step + row) * LANES
                    if first + LANES <= channels:
                        simd.store(inputs, to, simd.load(traces, sample * channels + first))
                    else:
                        for lane in range(channels - first):
                            inputs[to + lane] = traces[sample, first + lane]
                now = done + index
                starts[0], starts[1], starts[2] = 0, -1, -1
                at = _layer(inputs, starts, window, weights, 0, ring, now % _RING * size)
                for layer in range(_LAYERS - 1):
                    taps, dilation = HIDDEN[layer]
                    for tap in range(3):
                        slot = layer * _RING + (now - (taps - 1 - tap) * dilation) % _RING
                        starts[tap] = slot * size if tap < taps else -1
                    at = _layer(ring, starts, FEATURES, weights, at, ring, ((layer + 1) * _RING + now % _RING) * size)
                last = ((_LAYERS - 1) * _RING + now % _RING) * size
                for row in range(step):
                    logit = simd.repeat(weights, at)
                    for feature in range(FEATURES):
                        value = simd.load(ring, last + feature * LANES)
                        logit = simd.multiply_add(value, simd.repeat(weights, at + 1 + feature), logit)
                    simd.store(out, (index * step + row) * out.shape[1] + first, logit)
                    at += FEATURES + 1


@dataclass(frozen=True)
class Detector:
    """Trained weights, and the scores at which a peak counts."""

    weights: Arrays
    stringent_threshold: float
    loose_threshold: float

    def __post_init__(self) -> None:
        hidden = {f"hidden.{index}": (FEATURES, FEATURES, taps) for index, (taps, _) in enumerate(HIDDEN)}
        for name, shape in {"first": (FEATURES, INPUT_STEPS * GRID), **hidden, "last": (GRID, FEATURES)}.items():
            expect(self.weights[f"{name}.weight"], np.float32, shape)
            expect(self.weights[f"{name}.bias"], np.float32, shape[:1])
        expect(np.array([self.stringent_threshold, self.loose_threshold]), np.float64, (2,), (1e-6, 1 - 1e-6))

    def description(self) -> dict[str, Any]:
        return {"stringent_threshold": self.stringent_threshold, "loose_threshold": self.loose_threshold}

    def start(self, rate_hz: float, gains: np.ndarray, device: str) -> "DetectorRun":
        return DetectorRun(self.weights, step_samples(rate_hz), len(gains))


class DetectorRun:
    """The detector's state along one signal."""

    reads_raw = False

    def __init__(self, weights: Arrays, step: int, channels: int) -> None:
        inward, outward = resampling(step)
        matrices = [(weights["first.weight"] @ inward, weights["first.bias"])]
        for index in range(len(HIDDEN)):
            by_tap = weights[f"hidden.{index}.weight"].transpose(0, 2, 1).reshape(FEATURES, -1)
            matrices.append((by_tap, weights[f"hidden.{index}.bias"]))
        halves = [half.T for matrix, bias in matrices for half in np.split(np.c_[bias, matrix], FEATURES // 8)]
        last = outward @ np.c_[weights["last.bias"], weights["last.weight"]]
        self._weights = np.concatenate([part.ravel() for part in (*halves, last)]).astype(np.float32)
        tiles = simd.padded(channels) // LANES
        self._recent = np.zeros((tiles, INPUT_STEPS * step * LANES), np.float32)
        self._rings = np.zeros((tiles, _LAYERS * _RING * FEATURES * LANES), np.float32)
        self._step, self._done = step, 0
        self.delay = DELAY_STEPS * step

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """Logits for a whole number of steps. Row i is about sample i - delay; spare columns are padding."""
        logits = np.empty((len(filtered), len(self._rings) * LANES), np.float32)
        _run(filtered, self._step, self._done, self._weights, self._recent, self._rings, logits)
        self._done += len(filtered) // self._step
        return logits
