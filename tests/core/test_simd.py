"""The vector operations that move values between lanes, and other tools of the kernels, against NumPy."""

from typing import NamedTuple

import numpy as np
from numba import njit

from spikeinterface_ml.core import simd, simd_sums
from spikeinterface_ml.core.references import by_reference
from spikeinterface_ml.core.simd import HALF, LANES


@njit
def correlated_and_largest(values, weights, out):
    first = simd.load(values, 0)
    simd.store(out, LANES, simd.correlate(weights, 0, first, simd.load(values, LANES)))
    return simd.largest(first)


def test_lanes_hold_what_numpy_gives():
    for seed in range(20):
        values, weights, out = np.random.default_rng(seed).normal(size=(3, 2 * LANES)).astype("float32")
        assert correlated_and_largest(values, weights, out) == values[:LANES].max()
        np.testing.assert_allclose(out[LANES:], np.correlate(values, weights[:HALF])[:LANES], atol=1e-5)


@njit
def weighted_sums_and_any_above(values, weights, limit, out):
    vector = simd.load(values, 0)
    sums = simd_sums.add_weighted(weights, simd_sums.COUNT, vector, simd_sums.start(weights, 0))
    for index in range(simd_sums.COUNT):
        simd.store(out, index * LANES, sums[index])
    return simd.any_above(vector, limit)


def test_running_sums_and_the_test_of_a_limit():
    rng = np.random.default_rng(0)
    out = np.empty((simd_sums.COUNT, LANES), "float32")
    for _ in range(40):
        values = rng.normal(size=LANES).astype("float32")
        biases, weights = both = rng.normal(size=(2, simd_sums.COUNT)).astype("float32")
        assert not weighted_sums_and_any_above(values, both, values.max(), out)
        assert weighted_sums_and_any_above(values, both, values.max() - 1e-3, out)
        np.testing.assert_allclose(out, biases[:, None] + np.outer(weights, values), atol=1e-5)


class Scaled(NamedTuple):
    is_on: bool
    values: np.ndarray
    factor: float


@njit
def scale(scaled):
    if scaled.is_on:
        scaled.values[:] *= scaled.factor


def test_a_reference_has_the_fields_of_its_tuple():
    scale_by_reference = njit(lambda scaled: scale(by_reference(scaled)))
    values = np.arange(5.0)
    scale_by_reference(Scaled(is_on=False, values=values, factor=2.0))
    scale_by_reference(Scaled(is_on=True, values=values, factor=3.0))
    assert values.tolist() == [0, 3, 6, 9, 12]
