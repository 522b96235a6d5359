"""The vector operations that move values between lanes, against NumPy."""

import numpy as np
from numba import njit

from spikeinterface_ml.core import simd
from spikeinterface_ml.core.simd import HALF, LANES


@njit
def next_correlated_and_largest(values, weights, out):
    first = simd.load(values, 0)
    simd.store(out, 0, simd.load_next(values, HALF, first))
    simd.store(out, LANES, simd.correlate(weights, 0, first, simd.load(values, LANES)))
    return simd.largest(first)


def test_lanes_hold_what_numpy_gives():
    for seed in range(20):
        values, weights, out = np.random.default_rng(seed).normal(size=(3, 2 * LANES)).astype("float32")
        assert next_correlated_and_largest(values, weights, out) == values[:LANES].max()
        np.testing.assert_array_equal(out[:LANES], values[HALF : HALF + LANES])
        np.testing.assert_allclose(out[LANES:], np.correlate(values, weights[:HALF])[:LANES], atol=1e-5)
