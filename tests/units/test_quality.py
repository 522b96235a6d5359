"""What a sorting says of its units, against their true accuracy; and large spikes in real recordings."""

import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import DATA, accuracy, clean, hits, like, needs_data, scene, sorted_by, tolerance, trains
from hypothesis import given, settings
from hypothesis import strategies as st
from known_templates import WINDOW, bank_of, spike

import spikeinterface_ml as ml
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.simulation.shapes import spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times, shank_positions
from spikeinterface_ml.simulation.troubles import Rig
from spikeinterface_ml.units.evidence import FitTallies, weigh_evidence
from spikeinterface_ml.units.matching.state import FINAL_SPIKE
from spikeinterface_ml.units.quality import Evidence, rate_units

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


def rated_by_templates(waveforms, found, *, sizes):
    """Each unit has one template, and its spikes those sizes."""
    tallies = FitTallies(len(waveforms))
    for template, spike_sizes in enumerate(sizes):
        spikes = np.zeros(len(spike_sizes), FINAL_SPIKE)
        spikes["template"], spikes["gain"] = template, spike_sizes**2
        tallies.add(spikes, np.ones(len(spikes), bool))
    return rate_units(found, weigh_evidence(bank_of(waveforms), tallies, found, WINDOW), rate_hz=RATE)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_a_cells_few_odd_spikes_are_not_good_and_a_rare_cell_is(seed):
    rng = np.random.default_rng(seed)
    busy, rare = (np.round(renewal_times(rng, rate_hz, 300) * RATE).astype(int) for rate_hz in (5, 0.1))
    found = [np.delete(busy, slice(0, None, 100)), busy[::100], rare]
    sizes = [rng.normal(size, 1, len(train)) for size, train in zip((20, 25, 20), found)]
    rated = rated_by_templates([spike([16, 12]), spike([20, 15]), spike([4, 19.6])], found, sizes=sizes)
    assert rated["quality"].tolist() == ["good", "mua", "good"]


@pytest.mark.parametrize(("count", "quality"), [(2, "mua"), (4, "mua"), (8, "good")])
def test_a_handful_of_spikes_cannot_show_that_a_unit_is_good(count, quality):
    rated = rated_by_templates([spike([24, 18])], [np.arange(count) * 10_000], sizes=[np.full(count, 30.0)])
    assert rated["quality"].tolist() == [quality]


@pytest.mark.parametrize(("in_turns", "quality"), [(True, "mua"), (False, "good")])
def test_units_of_one_shape_and_two_sizes_may_be_one_cell_if_they_fire_in_turns(in_turns, quality):
    rng = np.random.default_rng(0)
    starts_s = (0, 150 * in_turns)
    found = [np.round((start_s + renewal_times(rng, 5, 150)) * RATE).astype(int) for start_s in starts_s]
    sizes = [rng.normal(size, 1, len(train)) for size, train in zip((20, 40), found)]
    rated = rated_by_templates([spike([16, 12]), spike([32, 24])], found, sizes=sizes)
    assert rated["quality"].tolist() == [quality] * 2


@pytest.mark.parametrize(("jitter_ms", "quality"), [(0.02, "mua"), (0.25, "good")])
def test_two_templates_that_fit_the_same_events_are_not_good_and_synchronous_cells_are(jitter_ms, quality):
    rng = np.random.default_rng(0)
    times_s = renewal_times(rng, 5, 60)
    found = [np.round(RATE * (times_s + rng.normal(0, ms / 1000, len(times_s)))).astype(int) for ms in (0, jitter_ms)]
    sizes = [rng.normal(20, 1, len(train)) for train in found]
    rated = rated_by_templates([spike([16, 12]), spike([16, -12])], found, sizes=sizes)
    assert rated["quality"].tolist() == [quality] * 2


def test_a_cell_that_has_shrunk_to_the_limit_of_its_template_is_not_good():
    rng = np.random.default_rng(0)
    train = np.round(renewal_times(rng, 5, 300) * RATE).astype(int)
    sizes = rng.normal(15, 2, len(train))
    is_found = sizes > 15  # half of the template's
    rated = rated_by_templates([spike([24, 18])], [train[is_found]], sizes=[sizes[is_found]])
    assert rated["quality"].tolist() == ["mua"]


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
        sorting = model.sort(second_day)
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
def test_real_bursts_lose_no_large_spike():
    recording, peaks = real_recording("bursty_electrode", least_size=10)
    sorting = sorted_by("pseudosorter", recording)
    assert hits(peaks, sorting.to_spike_vector()["sample_index"], 10) >= 0.98 * len(peaks)


def test_a_few_spikes_that_peak_on_several_electrodes_are_returned_and_the_cause_is_named():
    tissue = cells.Slice(shank_positions(8), seed=0)
    waveform = spike_shape(tissue.rng, "somatic")[:, None]
    for channel in range(2, 6):  # three spikes are largest on each
        gains = np.r_[30, 30, [200] * 4, 30, 30] + 60 * (np.arange(8) == channel)
        tissue.add_cell(gains, 16 + channel / 10 + np.arange(3), waveform=waveform)
    recording, truth = tissue.recorded()
    with pytest.warns(ml.SortingWarning, match="Only 5 s were learnt from"):
        model = ml.fit("rt_sort", recording, fit_duration_s=5)
    with pytest.warns(ml.SortingWarning, match="returned with the quality 'unsorted'"):
        sorting = model.sort(recording)
    assert hits(truth.to_spike_vector()["sample_index"], sorting.to_spike_vector()["sample_index"], 20) == 12
