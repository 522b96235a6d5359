"""A spike's time is that of its main lobe as recorded, whatever the causal filter makes of the lobes."""

import numpy as np
import pytest
import scipy.signal
from helpers import like, scene, trains

import spikeinterface_ml as ml
from spikeinterface_ml.signal.filters import undo_high_pass
from spikeinterface_ml.units.quality import without_unsorted

RATE_HZ = 20_000
TIMES_MS = np.arange(-40, 80) * 1000 / RATE_HZ


def lobe(at_ms, width_ms):
    return np.exp(-(((TIMES_MS - at_ms) / width_ms) ** 2) / 2)


# Each is largest at 0 ms. Filtered, the first is largest half a millisecond earlier, and the second that much later.
TWO_TROUGHS = -0.9 * lobe(-0.5, 0.07) - lobe(0, 0.12) - 0.3 * lobe(-0.2, 0.3) + 0.1 * lobe(1.2, 0.5)
SLOW_TROUGH = -lobe(0, 0.45) * (TIMES_MS <= 0) - lobe(0, 0.2) * (TIMES_MS > 0) + 0.4 * lobe(0.55, 0.2)


def recording_of(shape):
    probe = scene("rt_sort")[0]
    rng = np.random.default_rng(0)
    traces = rng.normal(0, 6, (10 * RATE_HZ, probe.get_num_channels()))
    distances_um = np.linalg.norm(probe.get_channel_locations() - probe.get_channel_locations()[5], axis=1)
    times = 1000 + np.cumsum(rng.integers(300, 1500, 200))
    for time in times:
        traces[time - 40 : time + 80] += 200 * np.outer(shape, 1 / (1 + (distances_um / 25) ** 2))
    return like(probe, traces.astype("float32")), times


def errors_ms(sorting, times):
    (found,) = trains(sorting)
    assert len(found) == len(times)
    return np.abs(found - times) * 1000 / RATE_HZ


@pytest.mark.parametrize("corner_hz", [100, 300, 1400])
def test_undoing_the_filter_gives_the_spike_back(corner_hz):
    filtered = scipy.signal.sosfilt(scipy.signal.butter(2, corner_hz, "high", fs=RATE_HZ, output="sos"), TWO_TROUGHS)
    np.testing.assert_allclose(undo_high_pass(filtered, RATE_HZ, corner_hz), TWO_TROUGHS, atol=1e-6)


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
@pytest.mark.parametrize("shape", [TWO_TROUGHS, SLOW_TROUGH], ids=["two_troughs", "slow_trough"])
def test_spikes_are_timed_by_their_largest_lobe(sorter, shape, monkeypatch):
    recording, times = recording_of(shape)
    assert errors_ms(ml.fit(sorter, recording).sort(recording), times).max() <= 0.15
    monkeypatch.setattr("spikeinterface_ml.units.learning.lobes.undo_high_pass", lambda filtered, *_: filtered)
    found = ml.fit(sorter, recording).sort(recording).to_spike_vector()["sample_index"]
    assert np.median(np.abs(found[:, None] - times).min(axis=1)) * 1000 / RATE_HZ > 0.3


def test_a_stored_model_streams_late_lobes_in_order_and_on_time(tmp_path):
    two_troughs, times = recording_of(TWO_TROUGHS)
    traces = two_troughs.get_traces().copy()
    for time in times[::2]:  # another cell, between the two troughs
        traces[time - 44 : time + 76, :2] -= 200 * lobe(0, 0.1)[:, None]
    for time in times[1::2]:
        traces[time + 100 : time + 220, :2] -= 200 * lobe(0, 0.1)[:, None]
    recording = like(two_troughs, traces)
    ml.fit("rt_sort", recording).save(tmp_path / "model")
    model = ml.load_model(tmp_path / "model")
    stream = model.stream(learn_units=False)
    ends = range(7, len(traces), 7)
    parts = [stream.push(traces[end - 7 : end]) for end in ends]
    samples = np.concatenate(parts)["sample_index"]
    assert (np.diff(samples) >= 0).all()
    assert np.abs(samples[:, None] - times).min(axis=0).max() <= 2
    offline = without_unsorted(model.sort(recording, causal=True))
    np.testing.assert_array_equal(samples, offline.to_spike_vector()["sample_index"])
    delays = np.concatenate([end - part["sample_index"] for end, part in zip(ends, parts)])
    assert delays.max() <= stream.look_ahead_ms * RATE_HZ / 1000 + 7
