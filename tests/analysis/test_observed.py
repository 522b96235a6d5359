"""Blind time leaves no unmarked hole in a rate or a histogram."""

from functools import cache

import numpy as np
import pynwb
import pytest
import spikeinterface.core as si
from helpers import like, scene, sorted_by, trains
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml import analysis
from spikeinterface_ml.analysis.observed import Periods

RATE_HZ = 20_000
STIMULI_S = np.arange(0.5, 5, 0.25)


@cache
def with_holes():
    """Excluded from 6 to 10 s, and missing on channel 1 from 11 to 13 s."""
    recording, truth = scene("pseudosorter")
    traces = recording.get_traces().astype("float32")
    traces[11 * RATE_HZ : 13 * RATE_HZ, 1] = np.nan
    recording = like(recording, traces)
    with pytest.warns(ml.SortingWarning, match="had no signal"):
        sorting = sorted_by("pseudosorter", recording, exclude_periods_s=[(6, 10)], stimulus_times_s=STIMULI_S)
    return sorting, recording, truth


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 50), st.integers(1, 12)), max_size=8))
def test_periods_count_as_a_mask_does(ranges):
    mask = np.zeros(70, bool)
    for start, length in ranges:
        mask[start : start + length] = True
    starts, lengths = np.array(ranges, int).reshape(-1, 2).T
    periods = Periods(starts, starts + lengths)
    np.testing.assert_array_equal(periods.hold(np.arange(70)), mask)
    np.testing.assert_array_equal(periods.samples_before(np.arange(1, 71)), mask.cumsum())


def test_each_hole_is_listed_with_its_cause_and_channels():
    sorting, recording, _ = with_holes()
    table = analysis.blind_periods(sorting, recording)
    long = table[table["end_sample_index"] - table["start_sample_index"] > RATE_HZ / 2]
    assert (table["cause"] == "stimulus or excluded").sum() == len(STIMULI_S) + 1
    assert long.iloc[0].tolist()[1:3] == [6 * RATE_HZ, 10 * RATE_HZ]
    assert {name for names in long["channel_ids"][1:] for name in names} == {"1"}


def test_rates_are_over_the_observed_time_also_in_spikeinterface():
    sorting, recording, _ = with_holes()
    table = analysis.unit_table(sorting, recording)
    np.testing.assert_allclose(table["observed_s"], np.where(table["channel_id"] == 1, 9, 11), atol=0.45)
    np.testing.assert_allclose(table["rate_hz"], table["spikes"] / table["observed_s"], rtol=0.02)

    from spikeinterface.metrics import compute_firing_rates

    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    theirs = compute_firing_rates(analyzer, periods=analysis.observed_periods(sorting, recording))
    np.testing.assert_allclose(list(theirs.values()), table["rate_hz"], rtol=1e-3)


def test_a_part_of_the_sorting_keeps_its_own_holes():
    sorting, recording, _ = with_holes()
    part = [each.frame_slice(8 * RATE_HZ, round(10.5 * RATE_HZ)) for each in (sorting, recording)]
    np.testing.assert_allclose(analysis.unit_table(*part)["observed_s"], 0.5, atol=0.001)


def test_a_histogram_marks_the_blank_and_is_flat_for_a_clock_elsewhere():
    sorting, recording, _ = with_holes()
    clock = si.NumpySorting.from_unit_dict({0: np.arange(0, 15 * RATE_HZ, 4)}, RATE_HZ)
    clock.annotate(spikeinterface_ml=sorting.get_annotation("spikeinterface_ml"))
    table = analysis.stimulus_histogram(clock, recording, np.r_[STIMULI_S, 5.99], before_ms=5, after_ms=20)
    only_stimuli = analysis.stimulus_histogram(clock, recording, STIMULI_S, before_ms=5, after_ms=20)
    assert only_stimuli["lag_ms"][only_stimuli["rate_hz"].isna()].tolist() == [-1, 0]
    np.testing.assert_allclose(table["rate_hz"].dropna(), RATE_HZ / 4, rtol=0.25)
    assert table["observed_share"].iloc[-1] == pytest.approx(len(STIMULI_S) / (len(STIMULI_S) + 1))


def test_a_shared_hole_is_no_synchrony():
    sorting, recording, _ = with_holes()
    rng = np.random.default_rng(0)
    times = [np.sort(rng.choice(np.r_[: 6 * RATE_HZ, 10 * RATE_HZ : 15 * RATE_HZ], 9000, replace=False)) for _ in "ab"]
    busy = si.NumpySorting.from_unit_dict(dict(enumerate(times)), RATE_HZ)
    busy.set_property("main_channel_id", [0, 2])
    unmarked = analysis.synchrony(busy, recording, bin_ms=20)["mutual_information_bits"][0]
    busy.annotate(spikeinterface_ml=sorting.get_annotation("spikeinterface_ml"))
    assert analysis.synchrony(busy, recording, bin_ms=20)["mutual_information_bits"][0] < unmarked / 3


def test_nwb_gives_each_unit_its_observed_intervals(tmp_path):
    sorting, recording, _ = with_holes()
    with pytest.warns(ml.SortingWarning, match="placeholders"):
        path = ml.export_to_nwb(sorting, recording, tmp_path / "units.nwb")
    with pynwb.NWBHDF5IO(path) as reader:
        seconds = [np.diff(intervals).sum() for intervals in reader.read().units["obs_intervals"][:]]
    np.testing.assert_allclose(seconds, analysis.unit_table(sorting, recording)["observed_s"], atol=0.01)


def test_an_excluded_period_after_a_treatment_is_no_fall_in_rate():
    recording, _ = scene("pseudosorter")
    before, after = analysis.sort_before_after(recording, recording, exclude_periods_s=[[], [(2, 9)]])
    assert sum(map(len, trains(after))) < 0.65 * sum(map(len, trains(before)))
    assert abs(analysis.culture_rate_change(before, after, recording, recording)["rate_change"][0]) < 0.15


def test_a_sorting_that_has_lost_its_blind_time_says_so():
    sorting, recording, _ = with_holes()
    bare = sorting.to_numpy_sorting()
    bare.set_property("estimated_accuracy", sorting.get_property("estimated_accuracy"))
    with pytest.warns(ml.SortingWarning, match="no longer says when"):
        analysis.observed_periods(bare, recording)


def test_a_sorting_from_zarr_keeps_its_blind_time_and_its_named_channels(tmp_path):
    sorting, recording, _ = with_holes()
    named = sorting.select_units(sorting.unit_ids)
    named.set_property("main_channel_id", sorting.get_property("main_channel_id").astype(str))
    stored = named.save(folder=tmp_path / "sorting.zarr", format="zarr")
    columns = ["channel_id", "rate_hz", "observed_s"]
    assert analysis.unit_table(stored, recording)[columns].equals(analysis.unit_table(sorting, recording)[columns])
    assert ml.export_to_phy(stored, recording, tmp_path / "phy").exists()
    with_names = recording.rename_channels(recording.channel_ids.astype(str))
    for path in ml.export_to_analyzer(stored, with_names, tmp_path / "analyzer").rglob("*.npy"):
        np.load(path, allow_pickle=False)


def test_a_longer_blank_in_sort_keeps_the_fitted_recording_s_times():
    recording, _ = scene("pseudosorter")
    model = ml.fit("pseudosorter", recording, stimulus_times_s=STIMULI_S, exclude_periods_s=[(6, 10)])
    table = analysis.blind_periods(model.sort(recording, stimulus_after_ms=100), recording)
    seconds = (table["end_sample_index"] - table["start_sample_index"]).sum() / RATE_HZ
    assert seconds == pytest.approx(4 + 0.1 * len(STIMULI_S), abs=0.02)
