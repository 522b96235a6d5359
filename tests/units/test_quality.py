"""What a sorting says of its units, against their true accuracy; and large spikes in real recordings."""

import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import DATA, accuracy, clean, hits, like, needs_data, scene, sorted_by, tolerance, trains
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml.simulation.tissue import renewal_times
from spikeinterface_ml.simulation.troubles import Rig
from spikeinterface_ml.units.bank import Bank
from spikeinterface_ml.units.echoes import echo_shares
from spikeinterface_ml.units.quality import Evidence, rate_units
from spikeinterface_ml.units.window import Window

RATE = 20_000


def test_clear_units_are_good_and_their_accuracy_is_known(sorter):
    sorting = clean(sorter)
    true = trains(scene(sorter)[1])
    actual = [accuracy([train], true, tolerance(sorter)) for train in trains(sorting)]
    assert set(sorting.get_property("quality")) == {"good"}
    np.testing.assert_allclose(sorting.get_property("estimated_accuracy"), actual, atol=0.1)


def test_estimates_follow_the_truth_among_small_and_crowded_units():
    recording, truth = ml.simulation.sparse_recording((6, 7), 60, amplitudes_uv=(25, 100), seed=0)
    sorting = sorted_by("pseudosorter", recording)
    actual = np.array([accuracy([train], trains(truth), 8) for train in trains(sorting)])
    purity = np.array([max(hits(train, true, 8) for true in trains(truth)) / len(train) for train in trains(sorting)])
    assert actual.min() < 0.8  # or the scene would prove nothing
    assert np.abs(sorting.get_property("estimated_accuracy") - actual).mean() < 0.1
    assert (purity[sorting.get_property("quality") == "good"] >= 0.9).all()


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_refractory_violations_overrule_a_good_waveform(seed):
    rng = np.random.default_rng(seed)
    first, second = (np.round(renewal_times(rng, 15, 600) * RATE).astype(int) for _ in range(2))
    mixed = np.sort(np.r_[first, second[::2]])
    rated = rate_units([first, mixed, first[:0]], Evidence(np.ones(3), np.ones(3)), rate_hz=RATE)
    assert rated["quality"].tolist() == ["good", "mua", "mua"]
    np.testing.assert_allclose(rated["estimated_accuracy"], [1, 2 / 3, 0], atol=0.15)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), neurons=st.integers(3, 6))
def test_a_unit_of_several_neurons_is_rated_at_the_share_of_one(seed, neurons):
    rng = np.random.default_rng(seed)
    mixed = np.sort(np.concatenate([renewal_times(rng, 15, 600) * RATE for _ in range(neurons)])).astype(int)
    rated = rate_units([mixed], Evidence(np.ones(1), np.ones(1)), rate_hz=RATE)
    assert rated["estimated_accuracy"] == pytest.approx(1 / neurons, abs=0.12)


def test_a_few_violations_overrule_a_good_waveform_where_chance_would_make_few():
    # Bursts of 20 spikes, 5 ms apart, where chance would put about 30 pairs within the refractory period.
    cell = (np.arange(8)[:, None] * RATE + np.arange(20) * RATE // 200).ravel()
    mixed = np.sort(np.r_[cell, cell[10::20] + np.linspace(0.9, 1.9, 8) * RATE // 1000])
    rated = rate_units([cell, mixed], Evidence(np.ones(2), np.ones(2)), rate_hz=RATE)
    assert rated["quality"].tolist() == ["good", "mua"]


def bank_of_units(sizes, channels):
    """One template for each, on two channels."""
    count = len(sizes)
    return Bank(
        waveforms=np.array(sizes)[:, None, None] * np.ones((count, 2, 16)),
        support=np.array(channels),
        units=np.arange(count),
        **dict.fromkeys(["basis", "drift", "amplitude_spread", "rates_hz", "typical_residual", "lags"]),
    )


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), lag=st.integers(-25, 25))
def test_a_larger_neighbours_echoes_count_as_foreign_and_synchrony_does_not(seed, lag):
    rng = np.random.default_rng(seed)
    large, *cells = (np.round(renewal_times(rng, 3, 600) * RATE).astype(int) for _ in range(4))
    echoes = large[::4] + lag + rng.integers(-1, 2, len(large[::4]))
    synchronous = large[::4] + rng.normal(0, RATE / 1000, len(echoes)).astype(int)
    found = [large] + [np.sort(np.r_[cell, added]) for cell, added in zip(cells, [echoes, synchronous, echoes])]
    bank = bank_of_units(sizes=[9, 2, 2, 2], channels=[[0, 1], [1, 2], [0, 3], [4, 5]])
    shares = echo_shares(bank, found, Window(RATE, matched_after_ms=1, after_ms=3))
    np.testing.assert_allclose(shares, [0, len(echoes) / len(found[1]), 0, 0], atol=0.03)
    rated = rate_units(found, Evidence(np.ones(4), np.ones(4), known_contamination=shares), rate_hz=RATE)
    assert rated["quality"][:2].tolist() == ["good", "mua"]
    assert rated["estimated_accuracy"][1] == pytest.approx(len(cells[0]) / len(found[1]), abs=0.07)


def test_the_complex_spikes_of_a_cell_that_cusp_never_saw_are_returned_unsorted():
    recording, truth = ml.simulation.cerebellar_recording(8, 1, 26, sampling_frequency=RATE, seed=6)
    noise = np.random.default_rng(0).normal(0, Rig(recording.get_traces(), RATE, seed=0).noise, (26 * RATE, 8))
    both = np.c_[recording.get_traces(), 1.2 * noise]
    positions = recording.get_channel_locations()
    first_day = like(recording, both, np.r_[positions, positions + [0, 800]])
    both = np.c_[recording.get_traces(), np.roll(recording.get_traces(), RATE // 3, axis=0)]
    second_day = like(recording, both, first_day.get_channel_locations())
    model = ml.fit("cusp", first_day)
    with pytest.warns(ml.SortingWarning, match="belong to no unit"):
        sorting = model.sort(second_day, keep_unsorted=True)
    unsorted = sorting.select_units(sorting.unit_ids[sorting.get_property("quality") == "unsorted"])
    new_cell = trains(truth)[0] + RATE // 3
    assert hits(new_cell, unsorted.to_spike_vector()["sample_index"], 100) >= 0.8 * len(new_cell)
    assert set(unsorted.get_property("kind")) == {"other"}


def real_recording(name, *, least_size):
    """With its peaks of that many times the noise, found by SciPy."""
    stored = np.load(DATA / f"{name}.npz")
    rate_hz = float(stored["sampling_frequency"])
    trace = stored["traces"].ravel()
    sections = scipy.signal.butter(3, 300, "highpass", fs=rate_hz, output="sos")
    sizes = np.abs(scipy.signal.sosfiltfilt(sections, trace.astype(float)))
    peaks, _ = scipy.signal.find_peaks(sizes, height=least_size * np.median(sizes) / 0.6745, distance=0.002 * rate_hz)
    return si.NumpyRecording([trace[:, None]], rate_hz), peaks


@needs_data
@pytest.mark.parametrize(("name", "least_size", "count"), [("huge_spikes", 40, 20), ("rare_large_cell", 20, 11)])
def test_a_few_large_real_spikes_are_a_unit(name, least_size, count):
    recording, peaks = real_recording(name, least_size=least_size)
    assert len(peaks) == count
    found = trains(sorted_by("pseudosorter", recording))
    assert accuracy([peaks], found, 0.001 * recording.sampling_frequency) == 1


@needs_data
def test_real_bursts_lose_no_large_spike_without_a_word():
    recording, peaks = real_recording("bursty_electrode", least_size=10)
    with pytest.warns(ml.SortingWarning, match="belong to no unit"):
        sorting = ml.fit("pseudosorter", recording).sort(recording, keep_unsorted=True)
    assert hits(peaks, sorting.to_spike_vector()["sample_index"], 10) >= 0.98 * len(peaks)
