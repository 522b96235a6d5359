import numpy as np
import pytest
import scipy.signal

from spikeinterface_ml.signal.zero_phase import filter_both_ways


@pytest.mark.parametrize("channels", [1, 16, 37])
@pytest.mark.parametrize(("rate_hz", "band_hz"), [(30_000, (300, 6000)), (40_000, (30, 6000)), (10_000, (300, 4500))])
def test_it_is_scipys_filter(rate_hz, band_hz, channels):
    traces = np.random.default_rng(0).normal(5, 1, (3001, channels))
    sections = scipy.signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
    expected = scipy.signal.sosfiltfilt(sections, traces, axis=0, padlen=0)
    np.testing.assert_allclose(filter_both_ways(traces.astype(np.float32), rate_hz, band_hz), expected, atol=1e-4)
