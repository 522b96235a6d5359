import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import like, probe_at, scene
from hypothesis import given
from hypothesis import strategies as st
from probeinterface import ProbeGroup

from spikeinterface_ml import InputError
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import SorterParams
from spikeinterface_ml.core.spike_trains import count_pairs, match_events
from spikeinterface_ml.files.probes import attach_probe
from spikeinterface_ml.signal.calibration import calibrate
from spikeinterface_ml.signal.cleaning.frames import measure_frames
from spikeinterface_ml.signal.filters import MISSING, STUCK, CausalFilter
from spikeinterface_ml.signal.geometry import read_layout
from spikeinterface_ml.signal.interpolation import delayed
from spikeinterface_ml.signal.periods import NO_BLIND_PERIODS
from spikeinterface_ml.signal.source import Source
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import open_source
from spikeinterface_ml.signal.whitening import Whitening, fit_whitening


def new_filter(channels, band_hz=(300, 6000)):
    return CausalFilter(30_000, band_hz, gains=np.ones(channels), stuck_samples=np.full(channels, 30))


@pytest.mark.parametrize("channels", [1, 16, 21])
@pytest.mark.parametrize("band_hz", [(300, 6000), (1, np.inf)])
def test_filter_equals_scipys_butterworth(channels, band_hz):
    traces = np.random.default_rng(0).normal(size=(20_000, channels)).astype("float32")
    expected = scipy.signal.sosfilt(
        scipy.signal.butter(2, band_hz[0], "high", fs=30_000, output="sos"), traces - traces[0], axis=0
    )
    if np.isfinite(band_hz[1]):
        expected = scipy.signal.sosfilt(scipy.signal.butter(2, band_hz[1], fs=30_000, output="sos"), expected, axis=0)
    np.testing.assert_allclose(new_filter(channels, band_hz)(traces)[0], expected, atol=2e-4)


@given(cuts=st.lists(st.integers(0, 600), max_size=6), dtype=st.sampled_from(["float32", "float64"]))
def test_filter_does_not_depend_on_the_cuts(cuts, dtype):
    traces = np.random.default_rng(0).normal(size=(600, 19)).astype(dtype)
    traces[:3, 1], traces[100:103, 2], traces[200:400, 17], traces[500, 3] = np.nan, np.inf, 5.0, 1e35
    whole, flags = new_filter(19)(traces)
    run = new_filter(19)
    np.testing.assert_array_equal(np.concatenate([run(part)[0] for part in np.split(traces, sorted(cuts))]), whole)
    assert np.abs(whole).max() < 10 and flags[101, 2] == flags[500, 3] == MISSING and flags[300, 17] == STUCK
    assert not flags[:, 0].any()


@pytest.mark.parametrize("channels", [1, 16, 21])
@pytest.mark.parametrize("is_stuck", [False, True])
def test_integers_are_filtered_as_their_floats_are(channels, is_stuck):
    rng = np.random.default_rng(channels)
    traces = rng.integers(-3000, 3000, (5000, channels + 2), dtype="int16")
    traces[2000 : 2000 + 100 * is_stuck] = 7
    for chosen in (np.arange(channels + 2), rng.permutation(channels + 2)[:channels]):
        chunks = [
            Source(
                si.NumpyRecording([traces.astype(dtype)], 30_000),
                chosen,
                blind=NO_BLIND_PERIODS,
                gains=np.ones(len(chosen)),
                stuck_samples=np.full(len(chosen), 30),
            ).filtered(Span(0, 1000, 3333), margin=100, band_hz=(300, 6000))
            for dtype in ("int16", "float32")
        ]
        np.testing.assert_array_equal(chunks[0].traces, chunks[1].traces)
        np.testing.assert_array_equal(chunks[0].flags, chunks[1].flags)
        assert chunks[0].flags.any() == is_stuck


@given(channels=st.sampled_from([1, 16, 37]), cuts=st.lists(st.integers(0, 400), max_size=4))
def test_whitening_equals_scipys_filter_and_a_sum_over_neighbours(channels, cuts):
    rng = np.random.default_rng(channels)
    traces, temporal, spatial = (rng.normal(size=(rows, channels)).astype("float32") for rows in (400, 25, 5))
    neighbours = rng.integers(0, channels + 1, (channels, 5))  # the last index stands for no neighbour
    in_time = [scipy.signal.lfilter(taps[::-1], 1, trace) for taps, trace in zip(temporal.T, traces.T)]
    expected = np.einsum("cn,cnt->ct", spatial.T, np.array([*in_time, np.zeros(400)])[neighbours])
    run = Whitening(temporal.T.copy(), neighbours, spatial.T.copy(), np.ones(channels, "float32")).start()
    found = np.concatenate([run(part)[:, : len(part)] for part in np.split(traces, sorted(cuts))], axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_whitened_noise_has_unit_variance_along_a_spike_and_no_correlation():
    rng = np.random.default_rng(0)
    coloured = scipy.signal.lfilter([1], [1, -0.7], rng.normal(size=(200_000, 4)) @ (np.eye(4) + 0.3), axis=0)
    recording = like(scene("rt_sort")[0], coloured, np.c_[np.zeros(4), np.arange(4) * 20.0])
    calibration, source = open_source(recording)
    whitening = fit_whitening(source, calibration.layout, band_hz=calibration.band_hz, radius_um=100, job=Job.silent())
    white = whitening.start()(source.filtered(Span(0, 0, 200_000), margin=0, band_hz=calibration.band_hz).traces)[
        :, :200_000
    ]
    shape = np.diff(scipy.signal.windows.gaussian(25, 2.5))
    assert np.convolve(white[0], shape / np.linalg.norm(shape)).var() == pytest.approx(1, abs=0.15)
    assert np.abs(np.corrcoef(white) - np.eye(4)).max() < 0.08


def test_some_channels_can_be_whitened_from_their_neighbours_alone():
    calibration, source = open_source(scene("rt_sort")[0])
    whitening = fit_whitening(source, calibration.layout, band_hz=calibration.band_hz, radius_um=40, job=Job.silent())
    traces = source.filtered(Span(0, 0, 2000), margin=0, band_hz=calibration.band_hz).traces
    channels = np.array([3, 0])
    inputs = whitening.inputs_of(channels)
    local = whitening.among(inputs).apply(traces.take(inputs, axis=1))
    assert len(inputs) < traces.shape[1]
    np.testing.assert_allclose(local[np.searchsorted(inputs, channels)], whitening.apply(traces)[channels], atol=1e-5)


def test_delay_between_samples():
    time = np.arange(60.0)
    np.testing.assert_allclose(
        delayed(np.exp(-(((time - 25) / 4) ** 2)), 3.3), np.exp(-(((time - 28.3) / 4) ** 2)), atol=0.01
    )


times = st.lists(st.integers(0, 200), max_size=30).map(lambda values: np.array(sorted(values), int))


@given(times, times, st.integers(0, 9))
def test_coincidences_against_brute_force(first, second, reach):
    lags = second - first[:, None]
    assert count_pairs(first, second, -reach, reach) == ((lags >= -reach) & (lags < reach)).sum()
    rows, columns = match_events(first, second, reach)
    assert len(set(columns)) == len(columns) and (np.abs(lags[rows, columns]) <= reach).all()
    assert (np.abs(np.delete(np.delete(lags, rows, 0), columns, 1)) > reach).all()


def test_probes_with_the_same_coordinates_are_not_neighbours():
    group = ProbeGroup()
    for _ in range(2):
        group.add_probe(probe_at(np.array([[0.0, 0], [0, 20]])).copy())
    recording = si.NumpyRecording([np.zeros((10, 4))], 30_000.0)
    assert read_layout(attach_probe(recording, group)).neighbours(50, 8).tolist() == [[0, 1], [1, 0], [2, 3], [3, 2]]
    with pytest.raises(InputError, match="wired to distinct channels"):
        attach_probe(recording, probe_at(np.arange(10.0).reshape(5, 2)))


def test_a_reference_is_subtracted_among_channels_that_are_sampled_together():
    """Fast common noise reaches each of a Neuropixels converter's turns at another phase."""
    rng = np.random.default_rng(0)
    turns = np.arange(64) % 4
    common = scipy.signal.resample_poly(rng.normal(0, 20, 60_001), 4, 1)
    traces = rng.normal(size=(60_000, 64)) + np.stack([common[turn::4][:60_000] for turn in turns], axis=1)

    def noise_left(sample_shifts):
        recording = si.NumpyRecording([traces.astype("float32")], 30_000.0)
        recording.set_dummy_probe_from_locations(np.c_[np.zeros(64), 20.0 * np.arange(64)])
        recording.set_property("inter_sample_shift", sample_shifts)
        params = SorterParams()
        calibration, _ = calibrate(
            recording, blind=NO_BLIND_PERIODS, band_hz=(300, 6000), params=params, job=Job(params)
        )
        return np.median(calibration.noise)

    own_noise = (5700 / 15_000) ** 0.5
    assert noise_left(turns / 4) < 1.1 * own_noise
    assert noise_left(np.zeros(64)) > 3 * own_noise


@given(channels=st.integers(1, 40), frame=st.integers(2, 30))
def test_frames_have_the_sizes_of_their_samples(channels, frame):
    traces = np.random.default_rng(channels).normal(size=(5 * frame, channels)).astype("float32")
    by_frame = traces.reshape(5, frame, channels)
    frames = measure_frames(traces, frame)
    np.testing.assert_allclose(frames.powers, (by_frame**2).mean(axis=1), rtol=1e-4)
    np.testing.assert_allclose(frames.step_powers, (np.diff(by_frame, axis=1) ** 2).sum(axis=1) / frame, rtol=1e-4)
    np.testing.assert_array_equal(frames.peaks, np.abs(by_frame).max(axis=1))
