"""Fast, far and separate motion, against the simulator's own shifts and spikes."""

import warnings
from functools import cache

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import accuracy, facts, only_first_in_every_run, sorted_by, trains

import spikeinterface_ml as ml
from spikeinterface_ml.signal.geometry import Layout
from spikeinterface_ml.signal.motion.anchors import Anchors, find_shanks
from spikeinterface_ml.signal.motion.locate import Located
from spikeinterface_ml.signal.motion.register import register
from spikeinterface_ml.signal.motion.signs import shaking_um
from spikeinterface_ml.simulation.preparations import jump, like_neighbours, moving, pulse, twitching
from spikeinterface_ml.simulation.tissue import shank_positions
from spikeinterface_ml.units.quality import without_unsorted

RATE_HZ = 20_000
HEARTBEAT = pulse(11, 1.4)


def assert_one_good_unit_each(truth, sorting, least=0.95):
    assert sorting.get_num_units() == truth.get_num_units()
    assert min(accuracy([true], trains(sorting), 8) for true in trains(truth)) >= least
    assert set(sorting.get_property("quality")) == {"good"}


def with_traces(recording, traces):
    other = si.NumpyRecording([traces], RATE_HZ)
    recording.copy_metadata(other)
    return other


def peaks_of(shifts_at, seed, *, swapped_after_s=np.inf):
    """Twelve cells at 6 Hz for a minute, located to within 1.5 µm. Others may take their place."""
    rng = np.random.default_rng(seed)
    times_s = np.sort(rng.uniform(0, 60, 12 * 6 * 60))
    cells = rng.integers(12, size=len(times_s)) + 12 * (times_s > swapped_after_s)
    across_um, depths_um, log_sizes = rng.uniform([0, 0, 2], [32, 620, 4], (24, 3)).astype("float32")[cells].T
    depths_um = (depths_um + shifts_at(times_s) + rng.normal(0, 1.5, len(cells))).astype("float32")
    channels = 2 * (depths_um / 20).round().astype("int32")
    peaks = Located((times_s * RATE_HZ).astype(int), channels, across_um, depths_um, log_sizes)
    return peaks.select((channels >= 0) & (channels < 64))


def registered(peaks):
    anchors = Anchors.on(Layout(shank_positions(64), np.zeros(64, int)))
    return register(peaks, anchors, 0, samples=60 * RATE_HZ, rate_hz=RATE_HZ)


MOTIONS = {
    "still": np.zeros_like,
    "creep": lambda times_s: 2 * times_s,
    "heartbeat": HEARTBEAT,
    "fast pulse": pulse(8, 3),
    "breath and heartbeat": lambda times_s: HEARTBEAT(times_s) + pulse(14, 0.3)(times_s),
    "small jump": jump(15, 31.3),
    "large jump": jump(260, 24.7),
    "pulse and jump": lambda times_s: HEARTBEAT(times_s) + jump(130, 31.3)(times_s),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MOTIONS)
def test_the_field_is_the_true_shift(name, seed):
    peaks = peaks_of(MOTIONS[name], seed)
    field, _, is_lost = registered(peaks)
    errors_um = field.at(peaks.times, peaks.channels) - MOTIONS[name](peaks.times / RATE_HZ)
    assert np.quantile(np.abs(errors_um - np.median(errors_um)), 0.9) < 4 and not is_lost
    assert field.moves == (name != "still")


@pytest.mark.parametrize("seed", range(3))
def test_a_vibration_and_a_change_of_all_cells_are_not_passed_off_as_followed(seed):
    assert registered(peaks_of(pulse(14, 11), seed)).is_lost
    assert registered(peaks_of(np.zeros_like, seed, swapped_after_s=33)).is_lost


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_fire_for_a_while_in_place_of_the_others_are_no_motion(seed):
    usual, others = (peaks_of(np.zeros_like, seed + offset) for offset in (0, 10))
    middle = slice(*np.searchsorted(others.times, [25 * RATE_HZ, 35 * RATE_HZ]))
    before, after = np.searchsorted(usual.times, [25 * RATE_HZ, 35 * RATE_HZ])
    peaks = Located.join([usual.select(slice(before)), others.select(middle), usual.select(slice(after, None))])
    assert not registered(peaks).field.moves


@pytest.mark.parametrize("seed", range(3))
def test_one_cell_s_bout_of_firing_is_no_jump(seed):
    usual, others = (peaks_of(np.zeros_like, seed + offset) for offset in (0, 10))
    bout = others.select(np.zeros(900, int))._replace(times=30 * RATE_HZ + 100 * np.arange(900))
    peaks = Located.join([usual, bout])
    field, _, is_lost = registered(peaks.select(np.argsort(peaks.times, kind="stable")))
    assert not field.moves and not is_lost


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spacing_um", [12, 30, 80])
def test_shaking_has_its_true_size_however_close_the_cells_lie(spacing_um, seed):
    rng = np.random.default_rng(seed)
    times_s = np.sort(rng.uniform(0, 60, 100 * 60))
    cells = rng.integers(10, size=len(times_s))
    across_um, log_sizes = rng.uniform([0, 2.5], [32, 3.5], (10, 2)).astype("float32")[cells].T
    depths_um = (spacing_um * cells + HEARTBEAT(times_s) + rng.normal(0, 1.5, len(cells))).astype("float32")
    peaks = Located((times_s * RATE_HZ).astype(int), cells.astype("int32"), across_um, depths_um, log_sizes)
    assert shaking_um(peaks, rate_hz=RATE_HZ) == pytest.approx(HEARTBEAT(times_s).std(), rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_may_fade_along_the_shank(seed):
    still = peaks_of(np.zeros_like, seed)
    true_um = 1.5 * HEARTBEAT(still.times / RATE_HZ) * still.depths_um / 620
    peaks = still.moved_back(-true_um)
    errors_um = registered(peaks).field.at(peaks.times, peaks.channels) - true_um
    assert np.quantile(np.abs(errors_um), 0.9) < 4


def test_shanks_are_parted_by_groups_and_by_wide_gaps():
    across_um = np.array([500, 0, 32, 250, 282, 32, 64])
    layout = Layout(np.c_[across_um, np.arange(7)], group_indices=np.array([0, 0, 0, 0, 0, 1, 1]))
    assert find_shanks(layout).tolist() == [2, 0, 0, 1, 1, 3, 3]


@cache
def two_shanks():
    recording, truth = moving(0, HEARTBEAT, lambda times_s: -1.5 * (times_s - 10), channels=20).recorded()
    return recording, truth, ml.fit("rt_sort", recording)


def test_shanks_without_groups_move_apart_and_one_may_pulse():
    recording, truth, model = two_shanks()
    assert_one_good_unit_each(truth, model.sort(recording))
    pulsing, creeping = model.motion_by_shank
    times_s = pulsing.temporal_bins_s[0]
    assert np.corrcoef(pulsing.displacement[0][:, 0], HEARTBEAT(times_s))[0, 1] > 0.85
    assert np.polyfit(times_s, creeping.displacement[0][:, 0], 1)[0] == pytest.approx(-1.5, rel=0.25)
    assert list(model.motion_by_group) == [0]


def test_a_stream_follows_the_pulse():
    recording, truth, model = two_shanks()
    later = recording.frame_slice(10 * RATE_HZ, None)
    true = trains(truth.frame_slice(10 * RATE_HZ, None))[: truth.get_num_units() // 2]
    assert accuracy(true, trains(model.sort(later, causal=True)), 8) >= 0.9


@cache
def jumping():
    return moving(1, jump(170, 11.2), channels=48, margin_um=105).recorded()


def test_cells_keep_their_units_across_a_jump_of_many_rows():
    recording, truth = jumping()
    assert_one_good_unit_each(truth, sorted_by("rt_sort", recording))


def test_a_stream_carries_its_units_across_that_jump():
    recording, truth = jumping()
    model = ml.fit("rt_sort", recording.frame_slice(0, 11 * RATE_HZ))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the spikes before it has caught up
        sorting = without_unsorted(model.sort(recording, causal=True))
    before, after = (sorting.frame_slice(*(RATE_HZ * np.array(seconds))) for seconds in ([0, 11], [13, 20]))
    for true in trains(truth):
        (unit,) = [unit for unit, train in enumerate(trains(before)) if accuracy([true], [train], 8) > 0.4]
        assert accuracy([true[true >= 13 * RATE_HZ] - 13 * RATE_HZ], [trains(after)[unit]], 8) >= 0.9


@pytest.mark.parametrize("sorter", only_first_in_every_run("rt_sort", "pseudosorter"))
def test_a_model_of_still_tissue_keeps_its_units_in_a_later_recording_that_pulses_and_jumps(sorter):
    baseline, known = moving(3, np.zeros_like, channels=48, margin_um=115).recorded()
    model = ml.fit(sorter, baseline.frame_slice(RATE_HZ, None))

    def motion(times_s):
        return HEARTBEAT(times_s) + np.where(times_s < 9, -25, 65)

    recording, truth = moving(3, motion, channels=48, margin_um=115).recorded()  # the same cells
    before, after = model.sort(baseline), model.sort(recording)
    assert_one_good_unit_each(truth, after)
    for unit, train in enumerate(trains(before)):
        cell = np.argmax([accuracy([true], [train], 8) for true in trains(known)])
        assert accuracy([trains(truth)[cell]], [trains(after)[unit]], 8) >= 0.95


@cache
def still_model():
    """Of a part, since a recording with the same length and noise would pass for the fitted one."""
    return ml.fit("rt_sort", moving(4, np.zeros_like, margin_um=40).recorded()[0].frame_slice(RATE_HZ, None))


@pytest.mark.parametrize(("dead", "gain"), [([6, 17], 1), ([], 2)])
def test_a_later_jump_is_followed_with_dead_channels_or_at_twice_the_gain(dead, gain):
    recording, truth = moving(4, jump(40, 10), margin_um=40).recorded()  # the model's cells
    traces = gain * recording.get_traces()
    traces[:, dead] = 0
    with pytest.warns(ml.SortingWarning, match="flat|no signal|change of gain"):
        assert_one_good_unit_each(truth, still_model().sort(with_traces(recording, traces)))


def test_channels_that_die_early_are_not_taken_to_have_been_noisy_before():
    recording, truth = moving(4, jump(30, 11), margin_um=40).recorded()
    traces = recording.get_traces().astype("float32")
    dead = traces[8 * RATE_HZ :, 10:12]
    dead[:] = np.random.default_rng(0).normal(0, 0.05 * np.median(np.abs(dead)), dead.shape)
    with pytest.warns(ml.SortingWarning, match="had no signal.* from [78]"):
        sorting = sorted_by("rt_sort", with_traces(recording, traces))
    assert min(accuracy([true], trains(sorting), 8) for true in trains(truth)) >= 0.9


def test_frozen_units_are_not_good_once_the_tissue_has_moved():
    recording, _ = moving(4, jump(40, 10), margin_um=40).recorded()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # also of the spikes that they miss
        sorting = still_model().sort(recording, follow_drift=False)
    assert "follow_drift=False keeps the units in place" in " ".join(facts(sorting)["notes"])
    assert "good" not in sorting.get_property("quality")


def test_a_stream_follows_a_jump_with_dead_channels():
    recording, truth = moving(4, jump(20, 10), margin_um=40).recorded()
    traces = recording.get_traces().copy()
    traces[:, [6, 17]] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the channels, and of the spikes before it has caught up
        sorting = still_model().sort(with_traces(recording, traces), causal=True)
    after = [trains(each.frame_slice(13 * RATE_HZ, 20 * RATE_HZ)) for each in (truth, without_unsorted(sorting))]
    assert min(accuracy([true], after[1], 8) for true in after[0]) >= 0.9


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_like_neighbours_keep_their_own_units_across_a_jump(seed):
    recording, truth = like_neighbours(seed, jump(30, 10.3), size_uv=350, apart_um=6).recorded()
    assert_one_good_unit_each(truth, sorted_by("rt_sort", recording), least=0.9)


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_like_neighbours_that_may_have_swapped_as_they_drifted_are_not_good(seed):
    recording, truth = like_neighbours(seed, lambda times_s: 2 * (times_s - 10), size_uv=350, apart_um=6).recorded()
    sorting = sorted_by("rt_sort", recording)
    good = sorting.select_units(sorting.unit_ids[sorting.get_property("quality") == "good"])
    assert min(accuracy([train], trains(truth), 8) for train in trains(good)) >= 0.9


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_a_pulsing_cell_that_lands_in_its_neighbours_place_keeps_its_own_unit(seed):
    beat, step = pulse(16, 1.3), jump(45, 11)
    recording, truth = moving(seed, lambda times_s: beat(times_s) + step(times_s), channels=40).recorded()
    assert_one_good_unit_each(truth, sorted_by("rt_sort", recording))


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2, 3))
def test_twitches_that_the_estimate_misses_do_not_split_large_cells(seed):
    recording, truth = twitching(seed).recorded()
    assert_one_good_unit_each(truth, sorted_by("rt_sort", recording))


def test_where_the_tissue_cannot_be_followed_no_unit_is_good():
    recording, _ = moving(2, pulse(15, 9)).recorded()
    with pytest.warns(ml.SortingWarning, match="motion along the probe could not be followed"):
        sorting = sorted_by("rt_sort", recording)
    assert sorting.get_num_units() and "good" not in sorting.get_property("quality")


@pytest.mark.parametrize("causal", [False, True])
def test_other_cells_than_the_model_s_are_not_taken_for_moved_ones(causal):
    _, _, model = two_shanks()
    other, _ = moving(5, np.zeros_like, np.zeros_like, channels=20, margin_um=5).recorded()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sorting = model.sort(other.frame_slice(0, 10 * RATE_HZ), causal=causal)
    assert "could not be followed" in " ".join(facts(sorting)["notes"])
    assert "good" not in sorting.get_property("quality")
