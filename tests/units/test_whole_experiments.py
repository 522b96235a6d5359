"""Motion, drift and cells that come and go, against the simulator's own motion and spikes."""

from functools import cache

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import accuracy, assert_accurate, assert_identical, clean, like, scene, sort_by, sorted_by, trains

import spikeinterface_ml as ml
from spikeinterface_ml.analysis.measured import measure_units
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.report.drift_map import count_spikes_by_depth, presence
from spikeinterface_ml.signal.motion.field import Field
from spikeinterface_ml.signal.source import Source
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.simulation.sessions import session, tetrode_positions
from spikeinterface_ml.simulation.shapes import add_train, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times, shank_positions
from spikeinterface_ml.units.keyframes import Keyframes

LARGE_AND_BUSY = {"rates_hz": (2, 12), "amplitudes_uv": (90, 250)}


@cache
def moving():
    return session(shank_positions(16), num_units=8, duration_s=40, drift_um=25, jump_um=20, **LARGE_AND_BUSY)


@cache
def moving_model():
    return ml.fit("rt_sort", moving().recording)


@cache
def moving_sorting():
    return moving_model().sort(moving().recording)


def errors_um(motion, true_motion, sign=1):
    """Apart from a constant, which no method can know."""
    times_s = np.arange(0.25, true_motion.duration_s, 0.5)
    found = motion.get_displacement_at_time_and_depth(times_s, np.full(len(times_s), 70.0))
    errors = sign * found - true_motion.at(times_s, 70.0)
    return np.abs(errors - np.median(errors))


def test_the_motion_is_the_tissues():
    assert np.ptp(moving().motion.at(np.arange(40), 70.0)) > 30
    assert np.quantile(errors_um(moving_model().motion, moving().motion), 0.9) < 4


def test_every_cell_is_one_unit_through_drift_and_a_jump():
    assert_accurate("rt_sort", moving().truth, moving_sorting(), 0.95)


@pytest.mark.parametrize("seed", range(2))
def test_narrow_cells_stay_whole_across_a_jump_that_interpolation_predicts_poorly(seed):
    tissue = session(
        shank_positions(16), num_units=8, duration_s=30, drift_um=5, jump_um=35, seed=seed, **LARGE_AND_BUSY
    )
    sorting = sorted_by("rt_sort", tissue.recording)
    assert sorting.get_num_units() == 8
    assert_accurate("rt_sort", tissue.truth, sorting, 0.95)


def test_a_unit_does_not_pass_to_the_cell_that_a_jump_brings_to_its_place():
    # Here one cell stops at the jump, and another lands where it was.
    tissue = session(shank_positions(16), num_units=8, duration_s=40, drift_um=25, jump_um=20, seed=5, **LARGE_AND_BUSY)
    assert_accurate("rt_sort", tissue.truth, ml.fit("rt_sort", tissue.recording).sort(tissue.recording), 0.95)


def test_still_tissue_has_no_motion_and_wires_have_none_to_give():
    assert not ml.fit("rt_sort", scene("rt_sort")[0]).motion.displacement[0].any()
    on_wires = ml.fit("pseudosorter", scene("pseudosorter")[0])
    assert on_wires.motion is None and on_wires.motion_by_group == {}


def test_a_saved_model_keeps_its_motion_and_its_spikes_for_any_chunks_and_jobs(tmp_path):
    moving_model().save(tmp_path / "model")
    model = ml.load_model(tmp_path / "model")
    assert model.motion == moving_model().motion
    assert_identical(model.sort(moving().recording, n_jobs=2, chunk_size=7777), moving_sorting())


def test_run_sorter_reuses_the_peaks_of_fitting_and_finds_the_same_spikes(tmp_path):
    assert_identical(sort_by("run_sorter", "rt_sort", scene("rt_sort")[0], tmp_path), clean("rt_sort"))


def test_each_shank_and_segment_has_its_own_motion_on_its_own_clock():
    recording, _, true_motion = moving()
    traces = recording.get_traces()
    positions = recording.get_channel_locations()
    upside_down = np.c_[positions[:, 0] + 500, positions[:, 1].max() - positions[:, 1]]
    both = np.c_[traces, np.roll(traces, 3000, axis=0)]
    two_shanks = like(recording, np.split(both, 2), np.r_[positions, upside_down], t_starts=[100.0, 500.0])
    two_shanks.set_channel_groups(np.repeat(["left", "right"], 16))
    model = ml.fit("rt_sort", two_shanks, match_templates=False, sequence_duration_s=1)
    for name, sign in (("left", 1), ("right", -1)):
        motion = model.motion_by_group[name]
        assert [bins[0] for bins in motion.temporal_bins_s] == [100.25, 500.25]
        joined = si.Motion(np.concatenate(motion.displacement), np.arange(0.25, 40, 0.5), motion.spatial_bins_um)
        assert np.quantile(errors_um(joined, true_motion, sign), 0.9) < 4


@pytest.mark.whole_system
def test_a_cell_that_starts_after_two_minutes_is_found_unless_the_fit_is_limited():
    recording, truth, _ = session(shank_positions(8), num_units=2, duration_s=135, drift_um=0, **LARGE_AND_BUSY)
    rng = np.random.default_rng(0)
    shape = spike_shape(rng, "somatic")
    late_s = 125 + renewal_times(rng, 6, 10)
    traces = recording.get_traces().astype("float32")
    for trace, size in zip(traces.T, [600, 450, 350, 200, 100, 50]):
        add_train(trace, 20_000, shape, late_s, np.full(len(late_s), size))
    recording = like(recording, traces)
    sorting = sorted_by("rt_sort", recording)
    assert accuracy([np.round(late_s * 20_000)], trains(sorting), 8) >= 0.95
    assert sorting.get_num_units() == truth.get_num_units() + 1
    assert len(ml.fit("rt_sort", recording, fit_duration_s=120).unit_ids) == truth.get_num_units()


def test_units_that_fall_silent_in_the_fitted_recording_are_warned_of():
    recording, _ = scene("rt_sort")
    noise = np.random.default_rng(0).normal(0, 8, (20 * 20_000, recording.get_num_channels()))
    then_silent = like(recording, np.r_[recording.get_traces(return_in_uV=True), noise])
    model = ml.fit("rt_sort", then_silent)
    with pytest.warns(ml.SortingWarning, match="were lost or fell silent before the end"):
        model.sort(then_silent)


def test_cells_on_a_tetrode_stay_whole_as_their_waveforms_change():
    recording, truth, _ = session(tetrode_positions(1), num_units=4, duration_s=320, drift_um=25, **LARGE_AND_BUSY)
    assert_accurate("pseudosorter", truth, sorted_by("pseudosorter", recording), 0.95)


def test_templates_gain_no_level_over_the_rounds_where_all_cells_fire_in_bursts():
    rng = np.random.default_rng(0)
    positions = shank_positions(6)
    traces = rng.normal(size=(200_000, 6)).astype("float32")
    for _ in range(10):
        shape = spike_shape(rng, "somatic")
        times_s = renewal_times(rng, 130, 9.9)
        times_s = times_s[times_s % 1 < 0.2]
        distances_um = np.linalg.norm(positions - rng.uniform(0, 40, 2), axis=1)
        for trace, size in zip(traces.T, rng.uniform(30, 60) / (1 + (distances_um / 25) ** 2)):
            add_train(trace, 20_000, shape, times_s, np.full(len(times_s), size))
    waveforms = ml.fit("rt_sort", like(scene("rt_sort")[0], traces, positions))._units.bank.waveforms
    level_shares = (waveforms.mean(axis=2) ** 2).sum(axis=1) / (waveforms**2).mean(axis=2).sum(axis=1)
    assert level_shares.max() < 0.02  # a high-passed signal has no level


def test_the_drift_map_holds_every_spike_and_follows_a_cell():
    recording, truth, true_motion = moving()
    units = measure_units(truth, recording)
    assert count_spikes_by_depth(units, shanks=[np.arange(16)], job=Job.silent())[0].counts.sum() == len(
        truth.to_spike_vector()
    )

    depths_um = units.calibration.layout.positions_um[units.main_channels, 1]
    is_steady = presence(units).reshape(len(depths_um), 4, -1).any(axis=2).all(axis=1)
    central = np.where(is_steady, np.abs(depths_um - 70), np.inf).argmin()
    counts, edges_um = count_spikes_by_depth(units.select([central]), shanks=[np.arange(16)], job=Job.silent())[0]
    early, late = (np.average(edges_um[1:], weights=part.sum(axis=1)) for part in np.array_split(counts, 4, 1)[::3])
    true_um = true_motion.at(trains(truth)[central] / 20_000, 70.0)
    quarters = trains(truth)[central] // 200_000
    assert late - early == pytest.approx(true_um[quarters == 3].mean() - true_um[quarters == 0].mean(), rel=0.3)


def test_presence_shows_when_a_unit_is_silent():
    recording, truth = scene("rt_sort")
    first_half = si.NumpySorting.from_unit_dict({0: np.arange(1000, 120_000, 2000)}, truth.sampling_frequency)
    np.testing.assert_array_equal(presence(measure_units(first_half, recording))[0], np.repeat([1, 0], 30))


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_a_looped_recording_has_no_more_units_than_cells(sorter):
    recording, truth = scene(sorter)[:2]
    looped = si.concatenate_recordings([recording] * 8)
    sorting = sorted_by(sorter, looped)
    assert sorting.get_num_units() == truth.get_num_units()
    assert_accurate(sorter, truth, sorting.frame_slice(0, recording.get_num_samples()))


def test_cells_are_followed_beyond_the_part_that_they_were_learnt_from():
    recording, truth = ml.simulation.dense_recording(
        16, 6, 20, sampling_frequency=20_000, amplitudes_uv=(90, 250), drift_um=80, seed=2
    )
    assert accuracy(trains(truth), trains(sorted_by("rt_sort", recording, fit_duration_s=5)), 8) >= 0.95


@pytest.mark.parametrize(("later_um", "are_covered"), [([4, -8], True), ([4, 9], False), ([-9, 0], False)])
def test_keyframes_cover_only_the_shifts_of_the_part_that_was_learnt_from(later_um, are_covered):
    recording, _ = scene("rt_sort")
    ones = np.ones(1)
    source = Source(recording, np.arange(1), blind=np.empty((0, 3), int), gains=ones, stuck_samples=ones)
    quarter = recording.get_num_samples() // 4
    field = Field(None, quarter * np.arange(4), np.array([-8.0, 8.0, *later_um])[:, None])
    keyframes = Keyframes.covering(source.up_to(Span(0, quarter, 2 * quarter)), field, most=16)
    np.testing.assert_array_equal(keyframes.values, [-8, 8])
    assert keyframes.cover(source) == are_covered
